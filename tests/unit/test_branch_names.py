"""The names that templates give to branches, and the names that are refused."""

import pytest

from domain.config import Config
from domain.errors import BadInput
from domain.forge.model import Issue
from domain.parsing import parse
from domain.task.branch_names import branch_for
from domain.task.request import NewTask, new_task
from tests.support.tasks import NOW


def task_of(repo, **fields):
    config = parse(Config, {"repos": {"app": {"url": "/app"} | repo}}, "The config")
    request = parse(NewTask, {"prompt": "Fix the café!", "agent": "shell"} | fields, "The task")
    return new_task(request, config, "app", "0123abcd", NOW)


@pytest.mark.parametrize(
    ("template", "fields", "name"),
    [
        ("agents/{alias}-{slug}", {}, "agents/0123abcd-fix-the-cafe"),
        ("{owner}/{agent}/{id}", {"id": "PAY-12"}, "admin/shell/PAY-12"),
        ("x/{id}", {"id": "../a b~{slug}.lock"}, "x/a-b-slug-lock"),
        ("x/{id}", {"id": "日本"}, "x/0123abcd"),
        ("fix/{issue}", {}, "fix/0123abcd"),
        ("fix/{slug}", {"branch": "my/{name}"}, "my/{name}"),
    ],
)
def test_a_template_gives_a_name_that_git_takes(template, fields, name):
    assert task_of({"branch": template}, **fields).branch == name


def test_an_issues_task_follows_the_template_if_there_is_one():
    spec = task_of({}).spec.but(issue=Issue(repo="me/app", number=7))
    assert branch_for("me/app#7", "0123abcd", spec) == "task/me%2Fapp%237"
    spec = spec.but(branch_template="fix/{issue}-{id}")
    assert branch_for("me/app#7", "0123abcd", spec) == "fix/7-me-app-7"


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("x/{title}", "unknown placeholder {title}"),
        ("x/{alias!r}", "unknown placeholder"),
        ("x/{alias", "brace"),
        ("x y/{alias}", "git does not allow"),
        ("{alias}.lock", "git does not allow"),
        ("{alias}/", "git does not allow"),
        ("-{alias}", "git does not allow"),
        ("refs/heads/{alias}", "cannot start with `refs/`"),
        ("agents/{agent}", "many tasks one branch"),
    ],
)
def test_a_bad_template_is_refused_with_the_config(template, cause):
    with pytest.raises(BadInput, match="branch") as refusal:
        parse(Config, {"repos": {"app": {"url": "/app", "branch": template}}}, "The config")
    assert cause in str(refusal.value)


@pytest.mark.parametrize("name", ["a..b", "HEAD", "kept/1-x", "a:b", "é" * 150, "develop"])
def test_a_task_cannot_have_a_bad_branch_or_its_base(name):
    with pytest.raises(BadInput, match="branch"):
        task_of({"base": "develop"}, branch=name)


def test_the_repos_base_is_for_tasks_that_name_none():
    requests = ({}, {"base": "v1"}, {"base_commit": "a" * 40})
    bases = [task_of({"base": "develop"}, **fields).spec.base for fields in requests]
    assert bases == ["develop", "v1", None]
