"""Reviews in the stand-in for GitHub: their states, their line comments, and replies to those."""

import re

from tests.support.github_operations import Refusal, found, locked, now, serves, written

_STATES = {
    "APPROVE": "APPROVED",
    "REQUEST_CHANGES": "CHANGES_REQUESTED",
    "COMMENT": "COMMENTED",
    None: "PENDING",
}
_OF_THE_FILE = ("line", "original_line", "side", "subject_type")


class Reviews:
    """A part of GitHubProject."""

    # What people do

    @locked
    def review(self, number, event, body, comments=(), by="writer"):
        """Returns the review's id.

        With no event, it stays pending. A negative line is one of the old file.
        """
        lines = [
            {"path": path, "line": abs(line), "side": "LEFT" if line < 0 else "RIGHT", "body": text}
            for path, line, text in comments
        ]
        return self._create_review(by, number, event, body=body, comments=lines)["id"]

    def request_changes(self, number, body, comments=(), by="writer"):
        return self.review(number, "REQUEST_CHANGES", body, comments, by)

    @locked
    def reply(self, number, review_id, text, by="writer"):
        """Answers the review's first line comment.

        The reply comes in an empty review of its own.
        """
        pull = self._pull(number)
        first = self._review(number, review_id)["lines"][0]
        review = self._new_review(pull, by, "COMMENTED", "", pull["head"]["sha"])
        reply = self._add_line(pull, review, first | {"body": text})
        reply["in_reply_to_id"] = first["id"]
        self._submit(pull, review)

    @locked
    def dismiss(self, number, review_id):
        """The author's other reviews keep their states."""
        review = self._review(number, review_id)
        assert review["state"] in ("APPROVED", "CHANGES_REQUESTED"), (
            "only a verdict can be dismissed"
        )
        review["state"] = "DISMISSED"
        self._announce_review(self._pull(number), review, "dismissed", "owner")

    @locked
    def reviews(self, number):
        """The body of each, and its line comments."""
        every = self._pull(number)["reviews"]
        return [
            (one["body"], [(line["path"], line["line"], line["body"]) for line in one["lines"]])
            for one in every
        ]

    # The API

    @serves("pulls/create-review")
    def _create_review(self, by, pull_number, event=None, commit_id=None, body="", comments=()):
        pull = self._pull(pull_number)
        if event in ("APPROVE", "REQUEST_CHANGES") and by == pull["user"]["login"]:
            raise _unprocessable("The author of a pull request can only comment on it")
        if any(one["state"] == "PENDING" for one in self._list_reviews(by, pull_number)):
            raise _unprocessable("A user can have only one pending review")
        review = self._new_review(pull, by, _STATES[event], body, commit_id or pull["head"]["sha"])
        for comment in comments:
            self._add_line(pull, review, comment)
        self._submit(pull, review)
        return review

    @serves("pulls/list-reviews")
    def _list_reviews(self, by, pull_number):
        """Only its author sees a pending one."""
        every = self._pull(pull_number)["reviews"]
        return [one for one in every if one["state"] != "PENDING" or one["user"]["login"] == by]

    @serves("pulls/list-review-comments")
    def _list_line_comments(self, by, pull_number, sort):
        return [line for review in self._list_reviews(by, pull_number) for line in review["lines"]]

    @serves("pulls/list-comments-for-review")
    def _list_review_comments(self, by, pull_number, review_id):
        """GitHub's description promises no line numbers here, and users report none."""
        lines = self._review(pull_number, review_id)["lines"]
        return [
            {name: value for name, value in line.items() if name not in _OF_THE_FILE}
            for line in lines
        ]

    # What follows from either

    def _review(self, number, review_id):
        return found(
            {review["id"]: review for review in self._pull(number)["reviews"]}.get(review_id)
        )

    def _new_review(self, pull, by, state, body, commit):
        review = written(by, body, f"{pull['html_url']}#pullrequestreview-")
        return review | {"state": state, "commit_id": commit, "lines": []}

    def _add_line(self, pull, review, comment):
        path, line, side = comment["path"], comment["line"], comment.get("side", "RIGHT")
        position = self._position(pull, review["commit_id"], path, line, side)
        made = written(review["user"]["login"], comment["body"], f"{pull['html_url']}#discussion_r")
        made |= {
            "path": path,
            "side": side,
            "subject_type": "line",
            "pull_request_review_id": review["id"],
        }
        made |= dict.fromkeys(("line", "original_line"), line)
        made |= dict.fromkeys(("position", "original_position"), position)
        made |= dict.fromkeys(("commit_id", "original_commit_id"), review["commit_id"])
        review["lines"].append(made)
        return made

    def _position(self, pull, commit, path, line, side):
        """Counts the lines of the file's diff down to that line of the file.

        Refuses one outside the diff.
        """
        diff = self.bare.git(
            "-c", "core.quotePath=false", "diff", "-M", f"{pull['base']['sha']}...{commit}"
        )
        patch = re.search(rf"(?ms)^\+\+\+ b/{re.escape(path)}\t?\n(.*?)(?=^diff --git |\Z)", diff)
        number, marks = 0, (" ", "-" if side == "LEFT" else "+")
        for position, text in enumerate(patch[1].split("\n") if patch else ()):
            if hunk := re.match(r"@@ -(\d+)\S* \+(\d+)", text):
                number = int(hunk[1 if side == "LEFT" else 2])
            elif text.startswith(marks):
                if number == line:
                    return position
                number += 1
        raise _unprocessable("Line could not be resolved")

    def _submit(self, pull, review):
        pull["reviews"].append(review)
        if review["state"] == "PENDING":
            return
        by = review["user"]["login"]
        review["submitted_at"] = now()
        self._announce_review(pull, review, "submitted", by)
        (about,) = self._shaped("pulls/list", [pull])
        for line in self._shaped("pulls/list-review-comments", review["lines"]):
            self._send(
                "pull_request_review_comment",
                by,
                action="created",
                comment=line,
                pull_request=about,
            )

    def _announce_review(self, pull, review, action, by):
        pull["updated_at"] = now()
        (sent,) = self._shaped("pulls/list-reviews", [review | {"state": review["state"].lower()}])
        (about,) = self._shaped("pulls/list", [pull])
        self._send("pull_request_review", by, action=action, review=sent, pull_request=about)


def _unprocessable(reason):
    return Refusal(422, {"message": "Unprocessable Entity", "errors": [reason]})
