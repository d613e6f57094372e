"""PHP projects, with Composer."""

from cli.detection.files import table
from cli.detection.folder import Folder
from cli.detection.project import Project


def detect(folder: Folder) -> Project | None:
    if not folder.has("composer.json"):
        return None
    manifest = folder.document("composer.json")
    packages = table(manifest, "require") | table(manifest, "require-dev")
    check = None
    if "test" in table(manifest, "scripts"):
        check = "composer test"
    elif "pestphp/pest" in packages:
        check = "vendor/bin/pest"
    elif folder.has("phpunit.xml", "phpunit.xml.dist", "phpunit.dist.xml"):
        check = "php bin/phpunit" if folder.has("bin/phpunit") else "vendor/bin/phpunit"
    elif "phpunit/phpunit" in packages:
        check = "vendor/bin/phpunit test" if folder.find("test/.*") else "vendor/bin/phpunit tests"
    # A class map lists the sources' classes, so it goes stale as they change.
    has_map = any("classmap" in table(manifest, key) for key in ("autoload", "autoload-dev"))
    setup = "composer dump-autoload" if has_map else None
    return Project("composer", "composer install --no-interaction", setup, check, needs="composer")
