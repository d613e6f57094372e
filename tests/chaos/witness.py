"""The file in which agents and checks write down what they did. No fault reaches it."""

TREE = "$(git rev-parse HEAD^{tree})"


class Witness:
    def __init__(self, folder):
        self.folder, self.file = folder, folder / "record"
        self.file.touch()

    def note(self, words):
        """Returns the shell command that adds a line."""
        return f"echo {words} >> {self.file}"

    @property
    def agent(self):
        """The start of every agent's script.

        A second agent in one attempt either finds the lock taken, or writes the same line again.
        """
        attempt = "$SHIFTBOSS_TASK_ID $SHIFTBOSS_ATTEMPT"
        turn = '"$(basename "$(dirname "$0")")"'
        return (
            f"exec 9> {self.folder}/lock-$SHIFTBOSS_TASK_ID-$SHIFTBOSS_ATTEMPT\n"
            f"flock -n 9 || {self.note(f'overlap {attempt}')}\n"
            f"{self.note(f'agent {attempt} {turn}')}\n"
        )

    def add(self, *lines):
        with self.file.open("a") as file:
            file.writelines(f"{line}\n" for line in lines)

    def lines(self, kind):
        """Returns the other words of each line that starts with this word, oldest first."""
        lines = map(str.split, self.file.read_text().splitlines())
        return [tuple(words[1:]) for words in lines if words[:1] == [kind]]
