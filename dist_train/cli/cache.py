"""The cache commands: list and prune."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from dist_train.cli import display
from dist_train.common.errors import checking

if TYPE_CHECKING:
    from dist_train.training.cache_pruning import Item

Store = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="A job's own store.", show_default="the user's cache"),
]

cache = typer.Typer(no_args_is_help=True, help="List or prune stored features and networks.")


@cache.command("list")
def show(store: Store = None) -> None:
    """Show how much is stored, and when it was last used."""
    from dist_train.training.cache_pruning import cache_folders, list_cache

    folders = cache_folders(store)
    print(*(f"In {each}" for each in folders if each), sep="\n")
    _show_items(items := list_cache(*folders))
    print(f"In all: {_amount(items)}.")


@cache.command()
def prune(
    older_than: Annotated[
        float | None, typer.Option(metavar="DAYS", help="What has not been used for so long.")
    ] = None,
    max_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="The longest unused, down to a size such as 20GB."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Everything.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    store: Store = None,
) -> None:
    """Remove stored features and networks. A job that misses them computes them again."""
    from dist_train.training import cache_pruning as pruning

    rule = pruning.read_rule(older_than, max_size, everything)
    chosen = pruning.outdated(pruning.list_cache(*pruning.cache_folders(store)), rule)
    free = [each for each in chosen if not each.in_use]
    with checking() as problems:
        _show_items(gone := free if dry_run else pruning.remove(free, problems))
        print(f"{'Would remove' if dry_run else 'Removed'} {_amount(gone)}.")
        if kept := [each for each in chosen if each.in_use]:
            print(f"Kept {_amount(kept)}, which a running job may need.")


def _amount(items: Sequence["Item"]) -> str:
    from dist_train.training.cache_pruning import shown_size

    noun = "item" if len(items) == 1 else "items"
    return f"{len(items)} {noun}, {shown_size(sum(each.size for each in items))}"


def _show_items(items: Sequence["Item"]) -> None:
    from dist_train.common.arrays import grouped
    from dist_train.training.cache_pruning import shown_size

    rows = [
        [
            kind,
            str(len(own)),
            shown_size(sum(each.size for each in own)),
            *(time.strftime("%Y-%m-%d", time.localtime(own[end].used)) for end in (0, -1)),
        ]
        for kind, own in sorted(grouped(items, lambda each: each.kind).items())
    ]
    if rows:
        display.show_table(["kind", "items", "size", "oldest use", "latest use"], rows)
