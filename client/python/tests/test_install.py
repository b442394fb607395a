"""The package installs with its program, and the manual runs outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from support import ROOT, SOURCE, run

# Holds neither Go nor cairn.
BARE_PATH = os.devnull


def build_wheel(folder, **env):
    wheel = ["wheel", "--no-deps", "--no-build-isolation", "-w"]
    run(sys.executable, "-m", "pip", *wheel, folder, SOURCE.parent, **env)
    return next(folder.glob("cairn_search-*.whl"))


def git_url(folder):
    # A repository of its own, so that this tests the files as they are and not the last commit.
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "bin", "dist", "testdata"))
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    run("git", *author, "-c", "commit.gpgsign=false", "commit", "-m", "Test", cwd=folder)
    return f"git+{folder.as_uri()}#subdirectory=client/python"


def install(folder, *wanted, **env):
    venv.create(folder / "venv")
    python = folder / "venv" / "bin" / "python"
    (site,) = (folder / "venv").glob("lib/*/site-packages")
    # Borrows pip and the dependencies, which pip still checks, in place of downloading them.
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(python, "-m", "pip", "install", "--no-index", "--no-build-isolation", *wanted, **env)
    return python


def run_blocks(python, page, folder, **env):
    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text())
    assert blocks
    (folder / "page.py").write_text("\n".join(blocks))
    env = {"PATH": BARE_PATH, "PYTHONPATH": ""} | env
    return run(python, "-W", "error", "page.py", cwd=folder, **env)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


def test_the_wheel_needs_no_go(wheel, tmp_path):
    assert not wheel.name.endswith("-any.whl")
    python = install(tmp_path, wheel, PATH=BARE_PATH)
    assert list(tmp_path.glob("venv/lib/*/site-packages/cairn/py.typed"))
    assert run(python.with_name("cairn"), "--version").startswith("cairn ")
    for _ in range(2):
        assert "id='hat'" in run_blocks(python, "README.md", tmp_path)
    run_blocks(python, "docs/python.md", tmp_path)


def test_a_wheel_installed_into_a_folder(wheel, tmp_path):
    python = install(tmp_path, "--no-deps", "--target", tmp_path / "target", wheel)
    printed = run_blocks(python, "README.md", tmp_path, PYTHONPATH=str(tmp_path / "target"))
    assert "id='hat'" in printed


def test_an_install_from_git_builds_the_program(tmp_path):
    python = install(tmp_path, git_url(tmp_path / "source"))
    assert "id='hat'" in run_blocks(python, "README.md", tmp_path)


def test_an_install_without_go_looks_on_the_path(tmp_path):
    wheel = build_wheel(tmp_path, PATH=BARE_PATH)
    assert wheel.name.endswith("-py3-none-any.whl")
    python = install(tmp_path, wheel)
    with pytest.raises(AssertionError, match=r"needs the `cairn` program.*install Go"):
        run_blocks(python, "README.md", tmp_path)
    assert "id='hat'" in run_blocks(python, "README.md", tmp_path, PATH=os.environ["PATH"])


def test_langchain_is_imported_only_when_asked_for():
    script = """
import sys
import cairn
assert "langchain_core" not in sys.modules
sys.modules["langchain_core"] = None
cairn.langchain
"""
    env = os.environ | {"PYTHONPATH": str(SOURCE)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert "ImportError: cairn.langchain needs the extra `langchain`" in done.stderr
