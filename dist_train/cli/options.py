"""The options of the commands that use workers."""

from typing import Annotated

import typer

Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a job key. May be repeated."),
]
Workers = Annotated[
    int | None,
    typer.Option(min=0, help="Ray workers; 0 runs in this process.", show_default="one per CPU"),
]
Address = Annotated[
    str | None,
    typer.Option(help="Join this Ray cluster (HOST:PORT or auto) instead of starting one."),
]
