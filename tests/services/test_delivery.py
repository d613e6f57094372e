"""Getting the verified commit to the origin, and into the base."""

import concurrent.futures
import shutil

from tests.support.repos import CHECK, FIX


def test_a_refused_push_fails_with_the_reason_and_is_tried_again_without_the_agent(
    stack, repo, tmp_path
):
    hook = repo.hook(
        "pre-receive", f"echo >> {tmp_path}/pushes; echo 'no pushes on Fridays' >&2; exit 1"
    )
    task = stack.run(f"echo ran; {FIX}", repo, checks=[CHECK])
    assert (task["state"], task["attempt"], task["receipt"]["verdict"]) == ("failed", 1, "verified")
    assert "no pushes on Fridays" in task["error"]
    assert f"shiftboss deliver {task['alias']}" in task["error"]
    assert (tmp_path / "pushes").read_text() == "\n"
    stack.cli("deliver", task["id"], status=1)
    hook.unlink()
    stack.cli("deliver", task["id"])
    done = stack.get(task)
    assert (done["state"], done["error"], stack.log(task)) == ("completed", None, "ran\n")
    assert repo.tip(task["branch"]) == task["receipt"]["commit"]


def test_an_origin_that_has_gone_is_not_tried_for_ever(stack, repo, tmp_path):
    task = stack.run(f"{FIX}; mv {repo} {tmp_path}/moved", repo)
    assert (task["state"], task["receipt"]["verdict"]) == ("failed", "unchecked")
    assert "Not delivered" in task["error"]


def _person_pushes(repo, task, folder, files):
    person = repo.clone(folder, "--branch", task["branch"])
    commit = person.commit(files)
    person.git("push")
    return commit


def test_a_retry_keeps_what_a_person_pushed(stack, repo, tmp_path):
    task = stack.run("touch attempt-$SHIFTBOSS_ATTEMPT", repo, checks=["ls"])
    theirs = _person_pushes(repo, task, tmp_path / "person", {"theirs": ""})
    stack.steer(task, "retry")
    receipt = stack.finish(task)["receipt"]
    assert receipt["files"] == ["attempt-1", "attempt-2", "theirs"]
    assert repo.tip(task["branch"]) == receipt["commit"]
    repo.git("merge-base", "--is-ancestor", theirs, receipt["commit"])


def test_a_push_during_the_attempt_is_merged_and_checked_before_delivery(
    stack, repo, tmp_path, gate
):
    task = stack.run(
        f'touch attempt-$SHIFTBOSS_ATTEMPT; [ -z "$SHIFTBOSS_MESSAGE" ] || {{ {gate}; }}',
        repo,
        checks=["ls"],
    )
    stack.steer(task, "retry", "again")
    gate.wait()
    _person_pushes(repo, task, tmp_path / "person", {"theirs": ""})
    gate.open()
    receipt = stack.finish(task)["receipt"]
    assert {"attempt-2", "theirs"} < set(receipt["checks"][0]["output"].split())
    assert repo.tip(task["branch"]) == receipt["commit"]


def test_a_conflicting_push_is_never_overwritten(stack, repo, tmp_path, gate):
    task = stack.run(
        f'echo $SHIFTBOSS_ATTEMPT > answer.py; [ -z "$SHIFTBOSS_MESSAGE" ] || {{ {gate}; }}', repo
    )
    stack.steer(task, "retry", "again")
    gate.wait()
    theirs = _person_pushes(repo, task, tmp_path / "person", {"answer.py": "theirs"})
    gate.open()
    assert "conflict with the agent's, in answer.py" in stack.finish(task)["error"]
    assert repo.tip(task["branch"]) == theirs
    assert "+2" in stack.diff(task)


def test_amending_a_published_commit_rewrites_no_published_history(stack, repo):
    task = stack.run(
        "echo $SHIFTBOSS_ATTEMPT > answer.py; git commit -qam work ${SHIFTBOSS_MESSAGE:+--amend}",
        repo,
    )
    stack.steer(task, "retry", "amend")
    assert stack.finish(task)["state"] == "completed"
    assert repo.read(task["branch"], "answer.py") == "2"
    repo.git("merge-base", "--is-ancestor", task["receipt"]["commit"], task["branch"])


def test_merge_updates_a_clean_checkout(stack, repo):
    task = stack.run(FIX, repo, checks=[CHECK])
    repo.commit({"later.txt": ""})
    merged = stack.steer(task, "merge")["merged_commit"]
    assert (repo.tip(), repo.git("status", "--porcelain")) == (merged, "")
    assert (repo.path / "answer.py").read_text() == "ANSWER = 42\n"
    assert stack.steer(task, "merge")["merged_commit"] == merged


def test_merge_moves_the_base_only_if_the_merged_result_passes(stack, repo):
    task = stack.run("touch mine", repo, checks=["test ! -e mine || test ! -e theirs"])
    base = repo.commit({"theirs": ""})
    assert "fails its checks" in stack.steer(task, "merge", status=409)["detail"]
    assert (repo.tip(), stack.get(task)["state"]) == (base, "completed")


def test_a_conflict_with_the_base_can_be_mended_as_the_refusal_says(stack, repo, tmp_path):
    origin = repo.clone(tmp_path / "bare", "--bare")
    task = stack.run(FIX, origin, checks=[CHECK])
    person = origin.clone(tmp_path / "mine")
    person.commit({"answer.py": "ANSWER = 43\n", "later.txt": ""})
    person.git("push")
    assert "conflicts with `main` in answer.py" in stack.steer(task, "merge", status=409)["detail"]
    stack.cli("checkout", task["id"], cwd=person)
    person.git("merge", "-Xours", "main")
    person.git("push", "origin", "HEAD")
    stack.cli("deliver", task["id"])
    assert stack.get(task)["receipt"]["files"] == ["answer.py"]
    stack.steer(task, "merge")
    assert origin.read("main", "answer.py") == "ANSWER = 42"


def test_a_base_that_moves_during_the_merges_checks_is_checked_again(stack, repo, gate):
    task = stack.run(FIX, repo, checks=[f"test ! -e first || {{ {gate}; }}"])
    repo.commit({"first": ""})
    with concurrent.futures.ThreadPoolExecutor() as threads:
        merging = threads.submit(stack.steer, task, "merge")
        gate.wait()
        repo.commit({"second": ""})
        gate.open()
        merging.result()
    assert (gate.arrivals, repo.read("main", "answer.py")) == (2, "ANSWER = 42")
    assert "second" in repo.files("main")


def test_uncommitted_edits_survive_a_merge(stack, repo):
    task = stack.run(FIX, repo)
    repo.write({"test_answer.py": "my edit", "draft": "mine"})
    stack.steer(task, "merge")
    assert repo.git("status", "--porcelain").split() == ["M", "test_answer.py", "??", "draft"]
    assert (repo.path / "answer.py").read_text() == "ANSWER = 42\n"


def test_a_merge_over_uncommitted_edits_is_refused_with_what_to_run(stack, repo):
    task, base = stack.run(FIX, repo), repo.tip()
    repo.write({"answer.py": "my edit"})
    assert "git stash" in stack.cli("merge", task["id"], status=1).stderr
    assert (repo.tip(), (repo.path / "answer.py").read_text()) == (base, "my edit")


def test_merge_leaves_a_checkout_on_another_branch_alone(stack, repo):
    task = stack.run(FIX, repo)
    repo.git("switch", "-c", "elsewhere")
    stack.steer(task, "merge")
    assert (repo.read("main", "answer.py"), (repo.path / "answer.py").read_text()) == (
        "ANSWER = 42",
        "ANSWER = 41\n",
    )


def test_the_users_credentials_open_the_origin_and_never_reach_the_agent(
    new_in_process, repo, git_server
):
    stack = new_in_process().up()
    url = git_server(repo, password="origin-secret")
    refused = stack.run(FIX, url)
    assert (refused["state"], "git ls-remote" in refused["error"]) == ("failed", True)
    (stack.home / ".gitconfig").write_text(
        '[credential]\nhelper = "!echo username=me; echo password=origin-secret; :"\n'
    )
    task = stack.run(f"env; git config -l; {FIX}", url)
    assert repo.tip(task["branch"]) == task["receipt"]["commit"]
    assert "origin-secret" not in stack.log(task)

    task = stack.run(FIX, url.replace("://", "://me:origin-secret@") + "-missing")
    assert (task["state"], "origin-secret" in str(task)) == ("failed", False)


def test_settings_that_the_user_keeps_for_a_folder_apply_to_the_push(
    new_in_process, repo, git_server, tmp_path
):
    stack, fork = new_in_process().up(), repo.clone(tmp_path / "fork.git", "--bare")
    url = git_server(repo, password="secret").replace("://", "://me:secret@")
    (stack.home / ".gitconfig").write_text(f'[includeIf "gitdir:{stack.folder}/"]\npath = mine\n')
    (stack.home / "mine").write_text(f'[url "{fork.path}"]\npushInsteadOf = {url}\n')
    task = stack.run(FIX, url)
    assert fork.tip(task["branch"]) == task["receipt"]["commit"]


def test_delivering_from_a_mirror_that_was_deleted_fails_that_task_alone(new_in_process, repo):
    stack = new_in_process().up()
    repo.hook("pre-receive", "exit 1")
    task = stack.until(stack.run(FIX, repo, max_retries=0), state="failed", stage=None)
    repo.hook("pre-receive", "exit 0")
    shutil.rmtree(stack.data / "mirrors")
    stack.steer(task, "deliver")
    assert (stack.finish(task)["state"], stack.run(FIX, repo)["state"]) == ("failed", "completed")


def test_an_agent_cannot_reset_away_a_persons_commit(stack, repo, tmp_path):
    task = stack.run("git reset -q --hard origin/main; touch attempt-$SHIFTBOSS_ATTEMPT", repo)
    _person_pushes(repo, task, tmp_path / "person", {"theirs": ""})
    stack.steer(task, "retry")
    assert {"theirs", "attempt-2"} < set(stack.finish(task)["receipt"]["files"])


def test_merge_never_brings_back_what_was_removed_from_the_base(stack, repo):
    repo.commit({"regretted": ""})
    task = stack.run(FIX, repo)
    repo.git("reset", "--hard", "HEAD~")
    assert "git rebase --onto main" in stack.steer(task, "merge", status=409)["detail"]


def test_merge_does_not_pass_over_a_persons_commits_on_the_branch(stack, repo, tmp_path):
    task = stack.run(FIX, repo)
    _person_pushes(repo, task, tmp_path / "person", {"theirs": ""})
    assert "shiftboss deliver" in stack.steer(task, "merge", status=409)["detail"]
    stack.cli("deliver", task["id"])
    stack.steer(task, "merge")
    assert "theirs" in repo.files("main")


def test_merge_runs_the_checks_that_the_base_has_by_then(stack, repo):
    task = stack.run(FIX, repo, repo_file={"checks": ["true"]})
    repo.commit({".shiftboss.toml": 'checks = ["false"]'})
    assert "`false` failed" in stack.steer(task, "merge", status=409)["detail"]


def test_a_completed_task_stays_so_when_delivering_it_again_fails(stack, repo):
    task = stack.run(FIX, repo)
    repo.git("branch", "-D", task["branch"])
    repo.hook("pre-receive", "exit 1")
    assert "Not delivered" in stack.cli("deliver", task["id"], status=1).stdout
    assert stack.get(task)["state"] == "completed"
