"""Titles, branch names and shown text, whatever the prompt."""

import pytest
from dulwich.refs import check_ref_format
from hypothesis import given, settings
from hypothesis import strategies as st

from domain.task.request import slug_of, title_of
from domain.text import redact


@given(st.text())
@settings(deadline=None, derandomize=True, database=None)
def test_any_prompt_gives_a_one_line_title_and_a_valid_branch(prompt):
    title = title_of(prompt)
    assert len(title.splitlines()) <= 1
    assert "\x1b" not in title
    assert check_ref_format(f"refs/heads/task/0a1b2c3d-{slug_of(title)}".encode())


@pytest.mark.parametrize(
    ("prompt", "slug"),
    [
        ("\n Café: crème brûlée!\nMore", "cafe-creme-brulee"),
        ("#!/bin/sh\nmake it", "make-it"),
        ("修复", "task"),
    ],
)
def test_the_slug_comes_from_the_first_real_line(prompt, slug):
    assert slug_of(title_of(prompt)) == slug


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://me:p@ss@host/a.git", "https://***@host/a.git"),
        ("https://token@host/a@b", "https://***@host/a@b"),
        ("ssh://git@host/a.git", "ssh://git@host/a.git"),
        ("KEY=sbt_0a1b2c3d_00ff\n", "KEY=***\n"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown
