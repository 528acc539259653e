"""Laying out tables of text, and escaped HTML for notebooks."""

from collections.abc import Iterable
from html import escape


def html_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def html_paragraphs(sentences: Iterable[str]) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def in_blocks(
    header: list[str], rows: list[list[str]], width: int
) -> list[tuple[list[str], list[list[str]]]]:
    """Pieces of a table that are each at most `width` characters wide, and repeat its first column."""
    sizes = [max(map(len, column)) + 2 for column in zip(header, *rows, strict=True)]
    blocks = [[0]]
    for index in range(1, len(header)):
        if (
            len(blocks[-1]) > 1
            and sum(sizes[column] for column in blocks[-1]) + sizes[index] > width
        ):
            blocks.append([0])
        blocks[-1].append(index)
    return [
        ([header[i] for i in block], [[row[i] for i in block] for row in rows]) for block in blocks
    ]
