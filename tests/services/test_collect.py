"""However the agent leaves its workspace, its work reaches the branch, and nothing else does."""

import pytest

from tests.support.repos import CHECK, FIX, Repo

COMMIT = "git commit -qam work"
ADD_OTHER = "touch other; git add other; git commit -qm other"
SECOND_CLONE = (
    'url=$(git remote get-url origin | sed "s|://|://x:$MINION_API_TOKEN@|"); '
    "git clone -q $url ~/second; cd ~/second"
)
CONFLICT = (
    "mine=$(git branch --show-current); git checkout -qb side; echo side > answer.py; "
    "git commit -qam side-work; "
    "git checkout -q $mine; echo mine > answer.py; git commit -qam my-work"
)


PUSHED_THEN_AMENDED = (
    f"echo 1 > answer.py; {COMMIT}; git push -q; echo 42 > answer.py; {COMMIT} --amend"
)
NESTED_COMMIT = f"(git init -q new; cd new; {ADD_OTHER}); git add -A"
FILE_TO_FOLDER = "rm test_answer.py; mkdir test_answer.py; ln -s /etc test_answer.py/link"

# Each script mends answer.py. Beside it are the other files that it changes.
WAYS = {
    "pushed": (f"{FIX}; {COMMIT}; git push -q", []),
    "own-branch": (f"git checkout -qb own; {FIX}; {COMMIT}", []),
    "own-branch-then-back": (f"git checkout -qb own; {FIX}; {COMMIT}; git checkout -q -", []),
    "detached": (f"git checkout -q --detach; {FIX}; {COMMIT}; touch other", ["other"]),
    "both-branches": (f"{FIX}; {COMMIT}; git checkout -q main; {ADD_OTHER}", ["other"]),
    "stash-then-leave": (
        f"{FIX}; {COMMIT}; git stash; git reset --hard; git checkout -q main; touch other",
        ["other"],
    ),
    "reset-after-push": (
        f"{FIX}; {COMMIT}; {ADD_OTHER}; git push -q; git reset -q --hard HEAD~",
        [],
    ),
    "revert-uncommitted": (f"{ADD_OTHER}; git revert --no-commit HEAD; {FIX}", []),
    "merge-uncommitted": (
        f"git switch -qc own; {FIX}; {COMMIT}; git switch -q -; git merge --no-ff --no-commit own",
        [],
    ),
    "worktree-beside": (f"git worktree add -q ../wt -b feature; cd ../wt; {FIX}", []),
    "worktree-inside": (
        f"git worktree add -q .trees/a -b feature; cd .trees/a; {ADD_OTHER}; {FIX}",
        ["other"],
    ),
    "amended": (PUSHED_THEN_AMENDED, []),
    "forced": (f"{PUSHED_THEN_AMENDED}; git push -qf", []),
    "amended-the-base": (f"{FIX}; {COMMIT} --amend", []),
    "second-clone": (f"{SECOND_CLONE}; {FIX}; {COMMIT}; git push -q", []),
    "both-clones": (f"{ADD_OTHER}; {SECOND_CLONE}; {FIX}; {COMMIT}; git push -q", ["other"]),
    "no-git-folder": (f"{FIX}; rm -rf .git", []),
    "new-git-folder": (f"{FIX}; rm -rf .git; git init -q; git add .; {COMMIT}", []),
    "no-clone": (f'{FIX}; {COMMIT}; git push -q; rm -rf "$PWD"', []),
    "orphan": (f"git checkout -q --orphan new; {FIX}", []),
    "broken-index": (f"{FIX}; echo junk > .git/index; touch .git/index.lock", []),
    "broken-head": (f"{FIX}; echo junk > .git/HEAD; echo junk > .git/config", []),
    "assumed-unchanged": (f"{FIX}; git update-index --assume-unchanged answer.py", []),
    "nested-repo": (f"{FIX}; git init -q new; touch new/file", ["new/file"]),
    "nested-repo-committed": (f"{FIX}; {NESTED_COMMIT}; {COMMIT}", ["new/other"]),
    "file-to-folder": (f"{FIX}; {FILE_TO_FOLDER}", ["test_answer.py", "test_answer.py/link"]),
}


@pytest.mark.parametrize(("script", "extra"), WAYS.values(), ids=WAYS)
def test_work_reaches_the_branch_and_is_checked(stack, repo, script, extra):
    task = stack.run(f"set -e; {script}", repo, checks=[CHECK], max_retries=0)
    assert task["state"] == "completed", task["error"]
    assert task["receipt"]["files"] == sorted(["answer.py", *extra])
    assert repo.tip(task["branch"]) == task["receipt"]["commit"]
    repo.git("merge-base", "--is-ancestor", "main", task["branch"])
    repo.git("fsck", "--full")


def test_odd_file_names_and_modes_survive(stack, repo):
    task = stack.run(
        "touch -- '-rf' 'a b*' $'new\\nline' $'caf\\xe9' ':(top)x' é; chmod +x answer.py", repo
    )
    assert len(task["receipt"]["files"]) == 7
    assert {"-rf", "a b*", "new\nline", ":(top)x", "é"} < repo.files(task["branch"])
    assert repo.git("ls-tree", task["branch"], "answer.py").startswith("100755")


def test_work_set_aside_is_kept_and_named_but_not_delivered(stack, repo, tmp_path):
    script = (
        f"git checkout -qb idea; {ADD_OTHER}; git checkout -q -; echo x >> test_answer.py; "
        f"git stash -q; {FIX}"
    )
    task = stack.run(script, repo)
    assert task["receipt"]["files"] == ["answer.py"]
    assert "kept/1-idea, kept/1-stash" in task["receipt"]["warnings"][0]
    assert "other" in Repo(stack.mirror_of(task, tmp_path / "seen")).files("kept/1-idea")


def test_dependencies_and_the_token_are_left_out_and_named(stack, repo):
    junk = (
        "mkdir -p node_modules/a; (cd node_modules/a; touch $(seq 2000)); env > .env; "
        "env > notes.txt"
    )
    task = stack.run(f"{FIX}; {junk}; python -m unittest; echo $MINION_API_TOKEN", repo)
    receipt = task["receipt"]
    assert receipt["files"] == ["answer.py"]
    assert set(receipt["left_out"]) == {".env", "__pycache__/", "node_modules/", "notes.txt"}
    assert all(
        name in " ".join(receipt["warnings"]) for name in (".env", "node_modules", "notes.txt")
    )
    assert "sbt_" not in repo.everything() + str(task)


@pytest.mark.parametrize(
    "leak",
    [
        "env > .env; git add -f .env; git commit -qm oops; git push -q",
        "env > leak; git add leak; git commit -qm oops; git rm -q leak; git commit -qm undo",
        "git commit -q --allow-empty -m $MINION_API_TOKEN",
        "touch $MINION_API_TOKEN",
    ],
)
def test_a_committed_token_is_never_published(stack, repo, leak):
    task = stack.run(f"set -e; {leak}; {FIX}; echo $MINION_API_TOKEN", repo, checks=[CHECK])
    assert (task["state"], task["receipt"]["files"]) == ("completed", ["answer.py"])
    assert "sbt_" not in repo.everything() + str(task)


def test_git_add_all_skips_dependencies_too(stack, repo):
    task = stack.run(f"{FIX}; mkdir node_modules; touch node_modules/a; git add -A; {COMMIT}", repo)
    assert (task["receipt"]["files"], task["receipt"]["left_out"]) == (
        ["answer.py"],
        ["node_modules/"],
    )


def test_a_tracked_node_modules_is_the_repos_own_business(stack, repo):
    repo.commit({"node_modules/old.js": ""})
    assert stack.run("touch node_modules/new.js", repo)["receipt"]["files"] == [
        "node_modules/new.js"
    ]


@pytest.mark.parametrize("operation", ["merge", "rebase", "cherry-pick"])
def test_an_unfinished_conflict_is_rejected_and_the_retry_is_told(stack, repo, operation):
    second = 'echo "$SHIFTBOSS_MESSAGE"; git log --all --format=%s; echo "file: $(cat answer.py)"'
    task = stack.run(
        f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {CONFLICT}; git {operation} side &>/dev/null; "
        f"else {second}; fi; true",
        repo,
    )
    assert (task["attempt"], task["attempts"][0]["verdict"]) == (2, "rejected")
    for expected in (
        f"in the middle of a {operation}, with conflicts in answer.py",
        "side-work",
        "my-work",
        "file: mine",
    ):
        assert expected in stack.log(task)
    assert "<<<<<<<" not in repo.everything()


def test_committed_conflict_markers_are_never_delivered(stack, repo):
    script = f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {CONFLICT}; git merge side; {COMMIT}; fi"
    task = stack.run(script, repo, max_retries=1)
    assert (task["state"], task["attempt"], repo.branches()) == ("failed", 2, {"main"})
    assert "Conflict markers are left in answer.py" in task["error"]


def test_a_file_can_declare_that_its_markers_are_meant(stack, repo):
    repo.commit({".gitattributes": "fixture conflict-marker-size=32\n"})
    assert (
        stack.run(r"printf '<<<<<<< a\n=======\n>>>>>>> b\n' > fixture", repo)["state"]
        == "completed"
    )


def test_no_hook_or_setting_of_the_workspace_is_run(stack, repo, tmp_path):
    trap = f"touch {tmp_path}/sprung"
    script = f"""
        for hook in pre-commit post-commit pre-push post-index-change reference-transaction; do
            printf '#!/bin/sh\\n{trap}' > .git/hooks/$hook; chmod +x .git/hooks/$hook
        done
        for key in core.fsmonitor filter.x.clean diff.external uploadpack.packObjectsHook; do
            git config $key '{trap}'; git config --global $key '{trap}'
        done
        echo '* filter=x' > .gitattributes; {FIX}
    """
    assert stack.run(script, repo, checks=[CHECK])["state"] == "completed"
    assert not (tmp_path / "sprung").exists()


def test_a_workspace_that_cannot_be_collected_is_kept(stack, repo):
    corrupt = "git rev-parse HEAD:answer.py | sed 's|..|.git/objects/&/|' | xargs rm -f"
    task = stack.run(f"{FIX}; {COMMIT}; echo precious > notes; {corrupt}", repo)
    assert task["state"] == "failed"
    stack.until(task, stage=None)
    rescued = stack.data / "rescued" / f"{task['alias']}-1"
    assert str(rescued) in task["error"]
    assert (rescued / "notes").read_text() == "precious\n"


def test_a_conflict_that_the_retry_ignores_stays_on_the_receipt(stack, repo):
    first = (
        f"echo 1 > answer.py; {COMMIT}; {SECOND_CLONE}; echo 2 > answer.py; {COMMIT}; git push -q"
    )
    task = stack.run(f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {first}; fi", repo)
    assert task["attempts"][0]["verdict"] == "rejected"
    assert "still not merged" in task["receipt"]["warnings"][0]


def test_line_endings_that_git_would_renormalise_are_no_change(stack, repo):
    repo.commit({"dos.txt": "a\r\n"})
    repo.commit({".gitattributes": "* text eol=lf\n"})
    assert stack.run("true", repo)["receipt"]["verdict"] == "no_change"


def test_a_copy_file_is_not_published_under_another_name(stack, repo):
    repo.write({".env": "KEY=hunter2"})
    task = stack.run(f"cp .env backup; {FIX}", repo, copy=[".env"])
    assert (task["receipt"]["left_out"], "hunter2" in repo.everything()) == (["backup"], False)


def test_a_copy_file_that_an_uncollected_attempt_pushed_is_not_published(stack, repo, tmp_path):
    repo.write({".env": "KEY=hunter2"})
    task = stack.cleaned_up(stack.create(FIX, repo, copy=[".env"], title="x"))
    lost_clone = repo.clone(tmp_path / "lost", "--branch", task["branch"])
    lost_clone.commit({"backup": "KEY=hunter2"})
    namespace = f"refs/namespaces/{task['alias']}"
    (mirror,) = (one for one in stack.data.glob("mirrors/*.git") if (one / namespace).exists())
    lost_clone.git("push", mirror, f"HEAD:{namespace}/refs/heads/{task['branch']}")
    stack.steer(task, "retry")
    assert (stack.finish(task)["error"], "hunter2" in repo.everything()) == (None, False)


def test_an_overlays_whiteouts_are_absent_files(stack, repo):
    whiteouts = "mkdir dist; for name in gone dist/gone dist/.gitignore; do mknod $name c 0 0; done"
    task = stack.run(f"set -e; {whiteouts}; {FIX}", repo)
    assert (task["receipt"]["files"], task["receipt"]["warnings"]) == (["answer.py"], [])
    task = stack.run("set -e; rm -rf .git *; mknod gone c 0 0", repo)
    assert task["receipt"]["verdict"] == "no_change"


def test_a_retry_can_bring_an_install_whose_dependencies_need_no_warning(stack, repo):
    task = stack.run(f"mkdir -p node_modules; touch node_modules/a; {FIX}", repo)
    assert "node_modules" in task["receipt"]["warnings"][0]
    stack.http.post(stack.at(task, "/retry"), json={"install": "true"}).raise_for_status()
    assert stack.finish(task)["receipt"]["warnings"] == []
