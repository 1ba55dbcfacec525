import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.phone_classes import read_phone_classes

PHONES = ["M", "N", "S", "a:", "e"]


@pytest.mark.parametrize(
    "text",
    [
        "M N\na: e\n",
        "# classes\r\n\r\nnasal:\tm  n  # in any case\r\nvowel: a: e",
        '"M","N",\na:;e\n,,\n',
        'QS "L_nasal" { M-*,N-* }\nQS R_vowel {"*+a:","*-e+*"}\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_form_gives_the_same_classes(tmp_path, text, encoding):
    (tmp_path / "classes").write_bytes(text.encode(encoding))
    assert read_phone_classes(tmp_path / "classes", PHONES) == [{"M", "N"}, {"a:", "e"}]


def test_faults_are_named(tmp_path):
    (path := tmp_path / "classes").write_text("M NG\nS\nS Z ZH\n")
    with pytest.raises(UserError, match=r"classes:1: .*phones: NG\n.*classes:3: .*phones: Z ZH"):
        read_phone_classes(path, PHONES)
    path.write_text("# nothing\n")
    with pytest.raises(UserError, match="has no phone classes"):
        read_phone_classes(path, PHONES)
