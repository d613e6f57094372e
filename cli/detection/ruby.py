"""Ruby projects, with Bundler."""

import re

from cli.detection.folder import Folder
from cli.detection.project import Project

# Ruby's own folder for gems cannot be written in the sandbox.
_INSTALL = "bundle config set --global path ~/gems && bundle install"
_CI_TEST = r"bundle exec (rspec|rake (test|spec)|rails test)( [\w/.:= -]*)?"
_LOAD_TESTS = """'Dir["test/**/{*_test,test_*}.rb"].each { |file| require "./#{file}" }'"""


def detect(folder: Folder) -> Project | None:
    if not folder.has("Gemfile", "gems.rb"):
        return None
    in_ci = folder.ci(_CI_TEST)
    check = in_ci[0] if in_ci else _check(folder)
    return Project("bundler", _INSTALL, None, check, needs="bundle")


def _check(folder: Folder) -> str | None:
    rakefile = folder.text("Rakefile")
    has_tests = folder.find(r"test/.*\.rb")
    if folder.has(".rspec") or folder.find(r"spec/.*_spec\.rb"):
        is_minitest = "minitest" in folder.text("spec/spec_helper.rb") and rakefile
        return "bundle exec rake test" if is_minitest else "bundle exec rspec"
    if folder.has("bin/rails") and has_tests:
        return "bundle exec rails test"
    if re.search(r"TestTask|task[ (]+:?test\b", rakefile) or (has_tests and rakefile):
        return "bundle exec rake test"
    if has_tests:
        return f"bundle exec ruby -Ilib -Itest -e {_LOAD_TESTS}"
    if "rspec" in folder.text("Gemfile"):
        return "bundle exec rspec"
    return "bundle exec rake" if re.search(r"task[ (]+:?default\b", rakefile) else None
