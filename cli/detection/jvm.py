"""Java, Kotlin and Scala projects: Maven, Gradle and sbt."""

import os
import re

from cli.detection.folder import Folder
from cli.detection.project import Project

_GRADLE_FILES = ("build.gradle", "build.gradle.kts", "settings.gradle", "settings.gradle.kts")
# Its group is the first task that runs tests, and that the command does not leave out.
_CI_GRADLE = (
    r"(?:\./gradlew|gradle)(?: \S+)*?(?<! -x)(?<! --exclude-task) (test\w*|check|\w+Tests?)(?: .*)?"
)


def detect(folder: Folder) -> Project | None:
    prefers_gradle = folder.has("gradlew") and not folder.has("mvnw")
    if folder.has(*_GRADLE_FILES) and (prefers_gradle or not folder.has("pom.xml")):
        return _gradle(folder)
    if folder.has("pom.xml"):
        return _maven(folder)
    if folder.has("build.sbt"):
        return Project("sbt", "sbt -batch update", None, "sbt -batch test", needs="sbt")
    return None


def _maven(folder: Folder) -> Project:
    wrapper = _wrapper(folder, "mvnw")
    maven = f"{wrapper or 'mvn'} -B"
    # This also asks for what the tests do not need, such as sibling modules that are not built.
    install = f"{maven} -q dependency:go-offline --fail-never"
    in_ci = folder.ci(r"(?:\./mvnw|mvn)(?: .*)? (test|verify)(?: .*)?")
    goal, profiles = "test", []
    if in_ci and "skipTests" not in in_ci[0]:
        goal, profiles = in_ci[1], re.findall(r"(?<= )-P ?[\w,-]+", in_ci[0])
    check = " ".join([maven, goal, *profiles])
    return Project("maven", install, None, check, needs="java" if wrapper else "mvn")


def _gradle(folder: Folder) -> Project:
    wrapper = _wrapper(folder, "gradlew")
    gradle = wrapper or "gradle"
    in_ci = folder.ci(_CI_GRADLE)
    task = in_ci[1] if in_ci else "test"
    install, check = f"{gradle} dependencies -q --no-daemon", f"{gradle} {task} --no-daemon"
    return Project("gradle", install, None, check, needs="java" if wrapper else "gradle")


def _wrapper(folder: Folder, name: str) -> str | None:
    """Returns how to call the project's wrapper script, if it has one."""
    if not folder.has(name):
        return None
    if os.access(folder.files.root / folder.path / name, os.X_OK):
        return f"./{name}"
    shell = "bash" if "bash" in folder.text(name).partition("\n")[0] else "sh"
    return f"{shell} ./{name}"
