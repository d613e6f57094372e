"""A model's words on a forge."""

import pytest

from domain.forge.markdown import prose


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Use `a[0] @ b`, not *this*", r"Use `a[0] @ b`, not \*this\*"),
        ("x\n:-:\n`![](a.png) |`", "x\n:-:\n" r"\`\!\[\](a.png) \|\`"),
        ("@all closes #1", "@\N{ZERO WIDTH SPACE}all closes #\N{ZERO WIDTH SPACE}1"),
        ("a" * 30 + " `@someone and more`", "a" * 30 + " …"),
    ],
)
def test_prose_can_do_nothing_even_when_it_is_cut(text, shown):
    assert prose(text, 40) == shown
