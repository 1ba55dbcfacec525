"""Secrets in URIs, as people paste them."""

from urllib.parse import unquote, urlsplit

import pytest
from sqlalchemy import make_url

from dist_train.common.secrets import escaped, holds_secret, redacted

PASSWORDS = ["Hun7er", "Hun/7er", "/Hun7er", "Hun@7er", "Hun#7er", "Hun?7er", "Hun%2F7er"]
PASSWORDS += ["Hun:7er", "Hun 7er", "12/Hun7er", "Hun@7/er@7er", "Hun[7er", "Hün'7er", "Hun&a=7er"]
QUERIES = ["sig=Hun%2F7er", "sv=1&SIG=Hun7er&se=2", "password=Hun#7er", "access_token=Hun7er"]
QUERIES += ["X-Amz-Signature=Hun7er", "%73ig=Hun7er", "secret_key=Hun/7er", "apiKey=Hun7er"]
QUERIES += ["a=1;pwd=Hun7er", "odbc_connect=UID%3Dme%3BPWD%3DHun7er", "password=Hun&7er"]
QUERIES += ["endpoint_override=http%3A%2F%2Fme%3AHun7er%40host", "proxy=me:Hun7er@host"]
SECRET = [f"{scheme}://me:{each}@host/x" for scheme in ("s3", "mysql+a") for each in PASSWORDS]
SECRET += [f"abfs://box@host/x?{each}" for each in QUERIES]
SECRET += ["https://Hun7er@host", "https://Hun7er:@host", "redis://:Hun7er@host:1"]
SECRET += ["postgresql://me@corp:Hun7er@host", "dbname=x password=Hun7er host=host"]
PLAIN = [
    "runs/key=3/me@home",
    "sqlite:////data/a:b@c/mlflow.db",
    "file:///C:/me@home",
    "s3://bucket/2024:01/me@home?region=eu-west-1&endpoint_override=localhost:9000",
    "abfs://box@account.dfs.core.windows.net/x?credential_kind=cli",
    "gs://anonymous@bucket/x",
    "hdfs://namenode:8020/user/me@corp",
    "http://127.0.0.1:5000/me@home",
    "http://[::1]:5000",
    "postgresql+psycopg://me@host:5432/db?sslmode=require&sslkey=/a.key&passfile=/b",
    "http://host:5000 is down; write to me@home",
    "--set stages.ml.tokens=3 spotting.keywords=YES",
]


@pytest.mark.parametrize("uri", SECRET)
def test_a_secret_is_found_and_masked(uri):
    assert holds_secret(uri)
    for text in (uri, f"--set store={uri}: is refused", f"cannot open {uri!r}, nor {uri}"):
        shown = redacted(text)
        assert "Hun" not in shown
        assert "7er" not in shown
        assert "host" in shown
        assert redacted(shown) == shown


@pytest.mark.parametrize("text", PLAIN)
def test_other_text_stays_as_it_is(text):
    assert not holds_secret(text)
    assert redacted(text, text) == escaped(text) == text


def test_the_secret_of_a_known_uri_is_masked_in_any_spelling():
    message = "no login for Hun/7er, Hun%2F7er or abcd"
    assert redacted(message, "s3://me:Hun/7er@a?sig=abcd") == "no login for ***, *** or ***"


@pytest.mark.parametrize("password", PASSWORDS)
def test_libraries_read_an_escaped_password_whole(password):
    uri = escaped(f"postgresql://me:{password}@host:1/db")
    assert (make_url(uri).password, make_url(uri).host) == (unquote(password), "host")
    assert (unquote(urlsplit(uri).password), urlsplit(uri).port) == (unquote(password), 1)


def test_an_at_sign_in_the_query_is_not_escaped():
    assert escaped(uri := "postgresql://me:pw@host/db?application_name=me@home") == uri
