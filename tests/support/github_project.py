"""One repo of the stand-in for GitHub: what people do to it, and its API operations."""

import itertools
import re
import secrets
from datetime import UTC, datetime

from tests.support.forge import ACCESS, Project, summary, tips_in
from tests.support.repos import Repo

OPERATIONS = {}
_IDS = itertools.count(2**32)  # GitHub's have outgrown 32 bits
_CLOSES = re.compile(r"\b(?:close[sd]?|fix(?:e[sd])?|resolve[sd]?):? +#(\d+)", re.IGNORECASE)


class Refusal(Exception):
    """Its arguments are the status and the answer's body."""


def _serves(name, status=200, listed=None):
    """`listed` names the field that is paged, where that is not the whole answer."""

    def register(method):
        OPERATIONS[name] = method, status, listed
        return method

    return register


def _locked(method):
    def call(project, *arguments, **options):
        with project.forge.lock:
            return method(project, *arguments, **options)

    return call


class GitHubProject(Project):
    """A pull request is an issue with more fields. Each answer keeps the fields that its schema has."""

    def __init__(self, forge, password):
        super().__init__(forge, password)
        self.bare = Repo.make(forge.folder / self.name, files={}, options=["--bare"])
        self._issues, self._comments, self._branches, self._checks, self._statuses, self._hooks = {}, {}, {}, {}, {}, []
        self._repo = {"id": next(_IDS), "name": self.name, "full_name": self.full_name, "owner": _user("owner")}
        self._repo |= {"private": True, "html_url": self.url, "clone_url": self.clone_url, "default_branch": "main"}

    # What people do

    def hook(self, url, secret):
        self._hooks.append((url, secret))

    @_locked
    def open_issue(self, title, body, labels=(), by="writer"):
        issue = self._new_issue("issues", title, body, by)
        added = [self._add_label(issue, name, by) for name in labels]
        self._announce(issue, "opened", by)
        for label in added:
            self._announce(issue, "labeled", by, label=label)
        return issue["number"]

    @_locked
    def label(self, number, name, by="writer"):
        issue = self._issue(number)
        if all(label["name"] != name for label in issue["labels"]):
            self._announce(issue, "labeled", by, label=self._add_label(issue, name, by))

    @_locked
    def close(self, number):
        self._set_state(self._issue(number), "closed", "writer")

    @_locked
    def reopen(self, number):
        self._set_state(self._issue(number), "open", "writer")

    @_locked
    def issue_state(self, number):
        return self._issue(number)["state"]

    @_locked
    def comment(self, number, text, by="writer"):
        return self._create_comment(by, number, text)["html_url"]

    @_locked
    def comments(self, number):
        return [comment["body"] for comment in self._list_comments("writer", number)]

    @_locked
    def pulls(self):
        return [summary(pull, pull["head"]["ref"]) for pull in self._list_pulls("writer", "all", direction="asc")]

    @_locked
    def open_pull(self, branch, title, body, by="writer"):
        return summary(self._create_pull(by, branch, "main", title, body), branch)

    @_locked
    def request_changes(self, number, body, comments=(), by="writer"):
        pull = self._pull(number)
        assert pull["user"]["login"] != by, "nobody can request changes on their own pull request"
        review = _written(by, body, f"{pull['html_url']}#pullrequestreview-")
        review |= {"state": "CHANGES_REQUESTED", "commit_id": pull["head"]["sha"], "submitted_at": _now(), "lines": []}
        for path, line, text in comments:
            place = {"path": path, "pull_request_review_id": review["id"]}
            place |= dict.fromkeys(("line", "original_line", "position", "original_position"), line)
            place |= dict.fromkeys(("commit_id", "original_commit_id"), review["commit_id"])
            review["lines"].append(_written(by, text, f"{pull['html_url']}#discussion_r") | place)
        pull["reviews"].append(review)
        pull["updated_at"] = _now()
        (sent,) = self._shaped("pulls/list-reviews", [review | {"state": "changes_requested"}])
        (about,) = self._shaped("pulls/list", [pull])
        self._send("pull_request_review", by, action="submitted", review=sent, pull_request=about)

    @_locked
    def reviews(self, number):
        """The body of each, and its line comments."""
        found = self._pull(number)["reviews"]
        return [(one["body"], [(line["path"], line["line"], line["body"]) for line in one["lines"]]) for one in found]

    @_locked
    def merge(self, number):
        self._merge("writer", number)

    @_locked
    def set_status(self, commit, name, state, description=""):
        status = {"id": next(_IDS), "context": name, "state": state, "description": description, "target_url": None}
        status |= {"created_at": _now(), "updated_at": _now()}
        self._statuses.setdefault(commit, {})[name] = status
        branches = [{"name": branch, "commit": {"sha": tip}} for branch, tip in self._branches.items() if tip == commit]
        self._send("status", "writer", sha=commit, branches=branches, **status)

    def fail_ci(self, commit, name, output):
        self._finish_job(commit, name, "failure", output)

    def pass_ci(self, commit, name):
        self._finish_job(commit, name, "success", "")

    # The API

    @_serves("issues/list-for-repo")
    def _list_issues(self, by, state, sort="created", direction="desc", since=None, labels=""):
        wanted = set(filter(None, labels.split(",")))
        issues = [issue for issue in _since(self._issues.values(), since) if state in ("all", issue["state"])]
        issues = [issue for issue in issues if wanted <= {label["name"] for label in issue["labels"]}]
        return sorted(issues, key=lambda issue: (issue[f"{sort}_at"], issue["number"]), reverse=direction == "desc")

    @_serves("issues/get")
    def _get_issue(self, by, issue_number):
        return self._issue(issue_number)

    @_serves("issues/list-events")
    def _list_events(self, by, issue_number):
        return self._issue(issue_number)["events"]

    @_serves("issues/list-comments")
    def _list_comments(self, by, issue_number, since=None):
        issue = self._issue(issue_number)
        return [comment for comment in _since(self._comments.values(), since) if comment["issue"] is issue]

    @_serves("issues/create-comment", 201)
    def _create_comment(self, by, issue_number, body):
        issue = self._issue(issue_number)
        comment = _written(by, body, f"{issue['html_url']}#issuecomment-") | {"issue": issue, "issue_url": issue["url"]}
        self._comments[comment["id"]] = comment
        issue.update(updated_at=_now(), comments=issue["comments"] + 1)
        sent = {"issue": self._shaped("issues/get", issue), "comment": self._shaped("issues/get-comment", comment)}
        self._send("issue_comment", by, action="created", **sent)
        return comment

    @_serves("issues/get-comment")
    def _get_comment(self, by, comment_id):
        return _found(self._comments.get(comment_id))

    @_serves("issues/update-comment")
    def _update_comment(self, by, comment_id, body):
        comment = self._get_comment(by, comment_id)
        comment.update(_written_body(body), updated_at=_now())
        return comment

    @_serves("repos/get-collaborator-permission-level")
    def _get_permission(self, by, username):
        access = _found(ACCESS.get(username))
        return {"permission": access, "role_name": access, "user": _user(username) | {"role_name": access}}

    @_serves("pulls/list")
    def _list_pulls(self, by, state, sort="created", direction=None, head="", base=None):
        direction = direction or ("desc" if sort == "created" else "asc")
        pulls = [issue for issue in self._list_issues(by, state, sort, direction) if "head" in issue]
        pulls = [pull for pull in pulls if base in (None, pull["base"]["ref"])]
        return [pull for pull in pulls if ":" not in head or pull["head"]["label"] == head]  # a bare branch is ignored

    @_serves("pulls/create", 201)
    def _create_pull(self, by, head, base, title=None, body=None, draft=False, maintainer_can_modify=False):
        head = head.removeprefix("owner:")
        for field, is_valid in (("head", head in self._branches), ("base", base in self._branches), ("title", title)):
            if not is_valid:
                raise _invalid(code="invalid", field=field)
        if self._list_pulls(by, "open", head=f"owner:{head}", base=base):
            raise _invalid(code="custom", message=f"A pull request already exists for owner:{head}.")
        if not self.bare.git("rev-list", "-1", f"{self._branches[base]}..{self._branches[head]}"):
            raise _invalid(code="custom", message=f"No commits between {base} and {head}")
        pull = self._new_issue("pull", title, body, by)
        pull |= {"head": self._end(head), "base": self._end(base), "draft": draft, "merged": False, "reviews": []}
        pull["pull_request"] = {"html_url": pull["html_url"], "merged_at": None}
        self._refresh(pull)
        self._announce(pull, "opened", by)
        return pull | {"mergeable": None, "mergeable_state": "unknown"}

    @_serves("pulls/get")
    def _get_pull(self, by, pull_number):
        return self._pull(pull_number)

    @_serves("pulls/update")
    def _update_pull(self, by, pull_number, state=None, title=None, body=None):
        pull = self._pull(pull_number)
        self._set_state(pull, state or pull["state"], by)
        pull.update({} if body is None else _written_body(body), title=title or pull["title"], updated_at=_now())
        return pull

    @_serves("pulls/merge")
    def _merge(self, by, pull_number, sha=None, merge_method="merge", commit_title=None, commit_message=""):
        pull = self._pull(pull_number)
        if pull["state"] != "open" or pull["draft"] or not pull["mergeable"]:
            raise Refusal(405, {"message": "Pull Request is not mergeable"})
        if sha not in (None, pull["head"]["sha"]):
            raise Refusal(409, {"message": "Head branch was modified. Review and try the merge again."})
        parents = ["-p", pull["base"]["sha"], *["-p", pull["head"]["sha"]] * (merge_method == "merge")]
        message = f"{commit_title or f'Merge pull request #{pull_number}'}\n\n{commit_message}"
        commit = self.bare.git("commit-tree", *parents, "-m", message, pull["tree"])
        self.bare.git("update-ref", f"refs/heads/{pull['base']['ref']}", commit)
        pull.update(merged=True, merged_at=_now(), merged_by=_user(by), merge_commit_sha=commit, mergeable=None)
        pull["pull_request"]["merged_at"] = pull["merged_at"]
        self._set_state(pull, "closed", by)
        self.follow_branches(by)
        for number in map(int, _CLOSES.findall(pull["body"] or "")):
            if number in self._issues and pull["base"]["ref"] == "main":
                self._set_state(self._issues[number], "closed", by)
        return {"sha": commit, "merged": True, "message": "Pull Request successfully merged"}

    @_serves("pulls/create-review")
    def _create_review(self, by, pull_number, event, commit_id, body, comments=()):
        pull = self._pull(pull_number)
        review = _written(by, body, f"{pull['html_url']}#pullrequestreview-")
        review |= {
            "state": {"COMMENT": "COMMENTED"}[event],
            "commit_id": commit_id,
            "submitted_at": _now(),
            "lines": [],
        }
        for one in comments:
            diff = self.bare.git("diff", f"{pull['base']['sha']}...{commit_id}", "--", one["path"])
            hunks = re.findall(r"(?m)^@@ \S+ \+(\d+),?(\d*)", diff)
            if not any(0 <= one["line"] - int(start) < int(count or 1) for start, count in hunks):
                raise Refusal(422, {"message": "Unprocessable Entity", "errors": ["Line could not be resolved"]})
            review["lines"].append(_written(by, one["body"], "") | one)
        pull["reviews"].append(review)
        return review

    @_serves("pulls/list-reviews")
    def _list_reviews(self, by, pull_number):
        return self._pull(pull_number)["reviews"]

    @_serves("pulls/list-comments-for-review")
    def _list_review_comments(self, by, pull_number, review_id):
        return _found({review["id"]: review for review in self._pull(pull_number)["reviews"]}.get(review_id))["lines"]

    @_serves("repos/get-combined-status-for-ref", listed="statuses")
    def _get_status(self, by, ref):
        statuses = list(self._statuses.get(commit := self._commit_of(ref), {}).values())
        states = {status["state"] for status in statuses}
        state = "failure" if states & {"failure", "error"} else "success" if states == {"success"} else "pending"
        combined = {"state": state, "statuses": statuses, "total_count": len(statuses)}
        return combined | {"sha": commit, "repository": self._repo}

    @_serves("checks/list-for-ref", listed="check_runs")
    def _list_checks(self, by, ref, filter, check_name=None, status="completed"):
        commit = self._commit_of(ref)
        runs = [run for run in self._checks.values() if (run["head_sha"], run["status"]) == (commit, status)]
        runs = [run for run in runs if check_name in (None, run["name"])]
        runs = list({run["name"]: run for run in runs}.values()) if filter == "latest" else runs
        return {"total_count": len(runs), "check_runs": runs[::-1]}

    @_serves("actions/download-job-logs-for-workflow-run", 302)
    def _get_log(self, by, job_id):
        self.forge.logs[path := f"/{secrets.token_hex(8)}"] = _found(self._checks.get(job_id))["log"]
        return self.forge.storage + path

    # What follows from either

    def follow_branches(self, by):
        old, self._branches = self._branches, tips_in(self.bare.git("ls-remote", "--heads", "."))
        for branch in sorted({branch for branch, _ in old.items() ^ self._branches.items()}):
            before, after = old.get(branch, "0" * 40), self._branches.get(branch, "0" * 40)
            change = {"created": branch not in old, "deleted": branch not in self._branches}
            self._send("push", by, ref=f"refs/heads/{branch}", before=before, after=after, **change)
            for pull in self._list_pulls(by, "open"):
                if not {pull["head"]["ref"], pull["base"]["ref"]} <= self._branches.keys():
                    self._set_state(pull, "closed", by)
                elif branch in (pull["head"]["ref"], pull["base"]["ref"]):
                    self._refresh(pull)
                    if branch == pull["head"]["ref"]:
                        self._announce(pull, "synchronize", by, before=before, after=after)

    def _refresh(self, pull):
        pull.update(head=self._end(pull["head"]["ref"]), base=self._end(pull["base"]["ref"]))
        self.bare.git("update-ref", f"refs/pull/{pull['number']}/head", pull["head"]["sha"])
        merge = self.bare.git("merge-tree", "--write-tree", pull["base"]["sha"], pull["head"]["sha"], check=False)
        is_clean = merge.returncode == 0
        pull.update(tree=merge.stdout.strip(), mergeable=is_clean, mergeable_state="clean" if is_clean else "dirty")

    def _end(self, branch):
        return {"ref": branch, "label": f"owner:{branch}", "sha": self._branches[branch], "repo": self._repo}

    def _new_issue(self, kind, title, body, by):
        number = len(self._issues) + 1
        issue = _written(by, body or None, "") | {"number": number, "title": title, "state": "open", "comments": 0}
        issue |= {"html_url": f"{self.url}/{kind}/{number}", "labels": [], "events": []}
        issue["url"] = f"{self.forge.url}{self.forge.api}/repos/{self.full_name}/issues/{number}"
        self._issues[number] = issue
        return issue

    def _add_label(self, issue, name, by):
        issue["labels"].append(label := {"name": name, "color": "ededed"})
        event = {"id": next(_IDS), "event": "labeled", "actor": _user(by), "label": label, "created_at": _now()}
        issue["events"].append(event)
        return label

    def _set_state(self, issue, state, by):
        if issue["state"] == state:
            return
        if state == "open" and "head" in issue:
            if issue["merged"] or issue["head"]["ref"] not in self._branches:
                raise _invalid(code="custom", field="state", message="state cannot be changed.")
            self._refresh(issue)
        issue.update(state=state, closed_at=_now() if state == "closed" else None)
        self._announce(issue, "closed" if state == "closed" else "reopened", by)

    @_locked
    def _finish_job(self, commit, name, conclusion, output):
        run = {"id": next(_IDS), "name": name, "head_sha": commit, "status": "completed", "conclusion": conclusion}
        run |= dict.fromkeys(("html_url", "details_url"), f"{self.url}/actions/runs/1/job/{run['id']}")
        run |= {"app": {"slug": "github-actions"}, "started_at": _now(), "completed_at": _now()}
        run["log"] = "".join(f"{_now()[:-1]}.0000000Z {line}\n" for line in output.splitlines())
        self._checks[run["id"]] = run
        (sent,) = self._shaped("checks/list-for-ref", {"check_runs": [run]})["check_runs"]
        self._send("check_run", "writer", action="completed", check_run=sent)

    def _announce(self, issue, action, by, **more):
        issue["updated_at"] = _now()
        if "head" in issue:
            pull = self._shaped("pulls/get", issue)
            self._send("pull_request", by, action=action, number=issue["number"], pull_request=pull, **more)
        else:
            self._send("issues", by, action=action, issue=self._shaped("issues/get", issue), **more)

    def _send(self, event, by, **payload):
        for url, secret in self._hooks:
            self.forge.deliver(url, secret, event, payload | {"repository": self._repo, "sender": _user(by)})

    def _shaped(self, name, value):
        return self.forge.description.shaped(name, value)

    def _issue(self, number):
        return _found(self._issues.get(number))

    def _pull(self, number):
        return _found("head" in self._issue(number) and self._issue(number))

    def _commit_of(self, ref):
        found = self.bare.git("rev-parse", "--verify", "--quiet", "--end-of-options", f"{ref}^{{commit}}", check=False)
        return _found(found.stdout.strip())


def _now():
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _since(items, since):
    moment = datetime.fromisoformat
    return [item for item in items if not since or moment(item["updated_at"]) >= moment(since)]


def _user(login):
    return {"login": login, "id": list(ACCESS).index(login) + 1, "type": "User"}


def _written(by, body, anchor):
    written = {"id": (id := next(_IDS)), "html_url": f"{anchor}{id}", "created_at": _now(), "updated_at": _now()}
    association = "OWNER" if by == "owner" else "COLLABORATOR"
    return written | _written_body(body) | {"user": _user(by), "author_association": association}


def _written_body(body):
    if len(body or "") > 65536:
        raise _invalid(code="custom", field="body", message="body is too long (maximum is 65536 characters)")
    return {"body": body}


def _found(thing):
    if not thing:
        raise Refusal(404, {"message": "Not Found"})
    return thing


def _invalid(**error):
    return Refusal(422, {"message": "Validation Failed", "errors": [error]})
