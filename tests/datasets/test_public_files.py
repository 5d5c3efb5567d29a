import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from ssmd_jax.datasets import load_libsvm


@pytest.mark.parametrize(
    ("name", "rows", "features", "classes"),
    [
        ("heart_scale", 270, 13, 2),
        ("a9a", 32561, 123, 2),
        ("agaricus.txt.train", 6513, 126, 2),
        ("w8a", 49749, 300, 2),
        ("svmguide1", 3089, 4, 2),
        ("german.numer", 1000, 24, 2),
        ("dna.scale", 2000, 180, 3),
        ("sms_spam.svm", 5574, 8745, 2),
        ("svmlight_classification.txt", 6, 21, 4),
    ],
)
def test_a_file_has_its_published_size_and_scikit_learns_values(
    data, name, rows, features, classes
):
    X, y = load_libsvm(data / name, zero_based=False)
    assert (*X.shape, len(set(y))) == (rows, features, classes)
    X_known, y_known = load_svmlight_file(data / name, zero_based=False)
    assert (X_known != X).nnz == 0
    np.testing.assert_array_equal(y, y_known)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("svmlight_invalid.txt", "line 1: the label 'python' is not a number"),
        ("svmlight_invalid_order.txt", "line 1: index 2 is out of order"),
        ("svmlight_multilabel.txt", "line 2: '1,0' is several labels"),
        ("penguins.csv", "line 1: this looks like CSV"),
        ("nyse_o_relatives.csv", "line 1: this looks like CSV"),
    ],
)
def test_an_unsuitable_file_is_refused(data, name, cause):
    with pytest.raises(ValueError, match=f"{name}, {cause}"):
        load_libsvm(data / name)
