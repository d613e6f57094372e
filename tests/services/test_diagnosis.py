"""What the server tells `shiftboss doctor`."""

from tests.support.repos import git


def test_a_repo_is_checked_for_its_configured_base(new_in_process, repo):
    git(repo.path, "branch", "develop")
    bases = {"usual": "", "other": 'base = "develop"', "mistyped": 'base = "devlop"'}
    config = "".join(f'[repos.{name}]\nurl = "{repo}"\n{base}\n' for name, base in bases.items())
    stack = new_in_process(config).up()
    findings = stack.http.get(f"{stack.url}/control/v1/diagnosis").json()["findings"]
    found = {one["subject"]: (one["ok"], one["detail"]) for one in findings}
    assert found["repo usual"] == (True, "its base is main")
    assert found["repo other"] == (True, "its base is develop")
    is_ok, detail = found["repo mistyped"]
    assert not is_ok
    assert "`devlop` is not in the repo" in detail
