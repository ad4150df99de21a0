"""The package as a user installs it, away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.reference import ROOT

REPORT = "import designkit.cli, designkit.__main__; print(designkit.cli.__file__); designkit.__main__.main()"


def pip(*arguments):
    offline = ["-q", "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *offline], check=True)


def wheel(folder):
    pip("wheel", ROOT, "--wheel-dir", folder)
    return next(folder.glob("designkit_observers-*.whl"))


def git_url(_):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_writes_a_report(tmp_path, source):
    site = tmp_path / "site"
    pip("install", source(tmp_path), "--target", site, "--no-compile")
    environment = os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": ""}  # so that it is compiled once
    for arguments in (["new", "pendulum"], ["report", "pendulum.toml"]):
        command = [sys.executable, "-c", REPORT, *arguments]
        ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert ran.returncode == 0, ran.stderr
        assert ran.stdout.decode().startswith(str(site))
    assert "4876" in (tmp_path / "pendulum.html").read_text(encoding="utf-8")
    assert any(site.glob("*/designkit*"))  # the command


def test_importing_leaves_the_slow_libraries_for_later():
    probe = "import sys, designkit.cli; print(sorted({'control', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "[]"
