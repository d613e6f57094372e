"""A task's clone has the origin's branches, as any other clone has."""

from tests.support.repos import CHECK, FIX

REFS = "git for-each-ref --format='%(refname:lstrip=3) %(objectname)' refs/remotes"


def test_the_origins_branches_resolve_whatever_the_base_is(stack, repo):
    old = repo.tip()
    other_task = stack.run("touch other", repo)
    repo.git("switch", "-c", "feature/x")
    feature = repo.commit({"feature": ""})
    repo.git("switch", "main")
    main = repo.commit({"later": ""})
    expected = {f"HEAD {main}", f"main {main}", f"feature/x {feature}"}
    script = f"set -e; {REFS} > ~/a; git fetch -p; {REFS} | diff - ~/a; cat ~/a; git fsck; {FIX}"
    for base in (old, "feature/x", "main"):
        task = stack.run(script, repo, base=base, checks=[f"git diff -s origin/main && {REFS}"])
        assert task["receipt"]["files"] == ["answer.py"]
        for output in (stack.log(task), task["receipt"]["checks"][0]["output"]):
            assert {line for line in output.splitlines() if task["alias"] not in line} == expected
    assert other_task["branch"] in repo.branches()


def test_a_checkout_with_no_main_of_its_own_lends_its_origins(stack, repo, tmp_path):
    checkout = repo.clone(tmp_path / "checkout")
    checkout.git("switch", "--detach")
    checkout.git("branch", "-D", "main")
    checkout.commit({"more": ""})
    task = stack.run("git rev-parse origin/main origin/HEAD", checkout)
    assert stack.log(task).split() == [repo.tip()] * 2


def test_a_retried_agent_can_merge_the_base_as_it_is_now(stack, repo):
    repo.git("branch", "old")
    task = stack.run(f"git merge -q --no-edit origin/main; git branch -r; {FIX}", repo)
    repo.git("branch", "-m", "old", "old/renamed")
    later = repo.commit({"later": ""})
    stack.steer(task, "retry")
    receipt = stack.finish(task)["receipt"]
    assert (receipt["base_commit"], receipt["files"]) == (later, ["answer.py"])
    assert "origin/old/renamed" in stack.log(task)


def test_a_retried_agent_is_told_that_the_base_has_moved_until_it_merges(stack, repo):
    script = f'echo "<$SHIFTBOSS_NOTICE>"; git merge -q --no-edit origin/main; {FIX}'
    task = stack.run(script, repo)
    repo.commit({"later": ""})
    for _ in range(2):
        stack.steer(task, "retry")
        assert stack.finish(task)["receipt"]["warnings"] == []
    first, second, third = (line for line in stack.log(task).splitlines() if line[0] == "<")
    assert (first, third) == ("<>", "<>")
    assert "git merge origin/main" in second


def test_the_checks_of_a_merge_see_the_base_as_it_is_now(stack, repo):
    only_the_fix = 'test "$(git diff --name-only origin/main)" = answer.py'
    check = f"! {CHECK} || {only_the_fix}"
    task = stack.run(FIX, repo, checks=[check])
    repo.commit({"later": ""})
    assert stack.steer(task, "merge")["merged_commit"] == repo.tip()


def test_the_checks_see_the_base_that_a_person_merged_into_the_branch(stack, repo):
    task = stack.run(FIX, repo, checks=["git diff --name-only origin/main..."])
    repo.commit({"later": ""})
    repo.git("switch", task["branch"])
    repo.git("merge", "--no-edit", "main")
    repo.git("switch", "main")
    stack.steer(task, "deliver")
    assert stack.finish(task)["receipt"]["checks"][0]["output"].split() == ["answer.py"]


def test_a_merged_base_stays_out_of_a_squashed_attempts_diff(stack, repo):
    task = stack.run(f"git merge -q --no-edit origin/main; env > leak; {FIX}", repo)
    repo.commit({"later": ""})
    stack.steer(task, "retry")
    assert stack.finish(task)["receipt"]["files"] == ["answer.py"]


def test_a_branch_that_the_agent_only_looked_at_is_not_its_work(stack, repo):
    repo.git("switch", "-c", "develop")
    repo.commit({"theirs": ""})
    repo.git("switch", "main")
    task = stack.run(f"{FIX}; git commit -qam fix; git checkout -q develop", repo, checks=[CHECK])
    assert (task["receipt"]["files"], task["receipt"]["warnings"]) == (["answer.py"], [])


def test_a_look_at_another_branch_does_not_undo_a_rewrite(stack, repo):
    hook = repo.hook("pre-receive", "exit 1")
    task = stack.run('eval "${SHIFTBOSS_MESSAGE:-touch large}"', repo)
    hook.unlink()
    rewrite = "git mv large small; git commit -q --amend -m Small; git checkout -q main"
    stack.steer(task, "retry", rewrite)
    assert stack.finish(task)["receipt"]["files"] == ["small"]
    assert repo.tip(f"{task['branch']}~") == repo.tip()


def test_a_clone_shows_a_bounded_number_of_branches(stack, repo):
    names = [f"task/{n:08x}-x" for n in range(2000)] + [f"a/{n}" for n in range(300)] + ["z"]
    lines = "".join(f"{{0}} refs/heads/{name}\n" for name in names).format(repo.tip())
    repo.write({".git/packed-refs": lines})
    task = stack.run("git rev-parse -q origin/z > /dev/null && git branch -r | wc -l", repo)
    assert stack.log(task) == "202\n"  # with HEAD and the task's own
