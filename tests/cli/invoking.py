"""Commands in this process, which spares each the seconds that its imports take."""

from typer.testing import CliRunner

from dist_train.cli.app import app
from dist_train.common.errors import UserError


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def output(*arguments):
    result = invoke(*arguments)
    if result.exception:
        raise result.exception
    return result.stdout


def refusal(*arguments):
    """What was printed first, and the problems that `main` would then show."""
    result = invoke(*arguments)
    assert isinstance(result.exception, UserError), result
    return result.stdout, list(result.exception.args)
