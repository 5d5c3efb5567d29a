"""What one stage adds to the proof: its gradients are tested, and those that pass become cuts."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.solving._bundle import tighten
from ssmd_jax.solving._cuts import Certifier, Cuts, join, rounding
from ssmd_jax.solving._ending import RestartSearch, with_verdict
from ssmd_jax.solving._gradient_check import Verdict, Visits


def tightened(
    certifier: Certifier,
    search: RestartSearch,
    visits: Visits,
    test: Callable[[jax.Array], Verdict],
    earlier: Cuts,
    *,
    margin: jax.Array,
    length: jax.Array,
) -> RestartSearch:
    """The search with its new bundle, and the verdict on the visits.

    Args:
        test: Gives the verdict, told whether the loss is already suspect.
        earlier: The bundle's cuts and then any means of this stage's, about the new anchor.
        margin: How far above the loss at the anchor a cut may lie by rounding.
    """
    assert search.bundle is not None
    centre, was_suspect, saddle = search.anchor.point, search.evidence.suspect, search.bundle.saddle
    about_centre = jax.vmap(functools.partial(certifier.cuts, centre=centre))
    cuts = join(earlier, about_centre(*(jax.lax.collapse(part, 0, 2) for part in visits[:3])))
    ceiling = jnp.where((search.anchor.levels <= 0).all(), search.value + margin, jnp.inf)
    overshot = saddle.bound > ceiling
    if certifier.geometry.proximal:
        ceiling -= certifier.geometry.problem.penalty_at(centre)

    def after_earlier(flags: jax.Array, default: bool) -> jax.Array:
        return jnp.pad(flags.ravel(), (len(earlier.heights), 0), constant_values=default)

    ordinary = after_earlier(visits.gradients.any(-1), True)  # A gradient of zeros is never that.
    above = (cuts.heights > ceiling) & (cuts.heights < jnp.inf)
    verdict = test(was_suspect | overshot | (above & ordinary).any())
    confirmed = after_earlier(verdict.confirmed, False)
    # Once the loss is suspect only confirmed cuts count, and from then on the bundle has no others.
    vetted = was_suspect & (np.arange(len(above)) < len(saddle.weights))
    cuts = cuts.only((confirmed | vetted | ordinary & ~verdict.suspect) & ~above)
    bound = jnp.where(verdict.suspect & ~was_suspect, -jnp.inf, saddle.bound)
    saddle = saddle._replace(bound=bound)
    refuted = search.evidence.refuted | (above & (confirmed | vetted)).any()
    refuted |= overshot & was_suspect
    bundle = tighten(certifier, saddle, cuts, centre, search.metric.entry_scale(), effort=length)
    refuted |= bundle.saddle.bound > search.witness + margin + rounding(search.witness)
    evidence = search.evidence._replace(refuted=refuted)
    return with_verdict(search._replace(bundle=bundle, evidence=evidence), visits, verdict)
