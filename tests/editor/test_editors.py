"""The manual's lines for Neovim and Emacs, in those editors."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

NEOVIM = """
vim.cmd.edit("flu.pomp")
vim.wait(100000, function() return #vim.diagnostic.get(0) > 0 end, 100)
print(vim.diagnostic.get(0)[1].message)
vim.api.nvim_win_set_cursor(0, { 2, 13 })
vim.lsp.buf.code_action({ apply = true, filter = function(action) return action.title == "Change to rate" end })
vim.wait(100000, function() return #vim.diagnostic.get(0) == 0 end, 100)
vim.cmd.wq()
"""
# Without a terminal there are no commands, so the hooks that follow one are run here.
EMACS = """
(require 'cl-lib)
(find-file "flu.pomp")
(run-hooks 'post-command-hook)
(cl-loop repeat 500 until (flymake-diagnostics) do (accept-process-output nil 0.2) (flymake-start))
(message "%s" (flymake-diagnostic-text (car (flymake-diagnostics))))
(goto-char (flymake-diagnostic-beg (car (flymake-diagnostics))))
(eglot-execute (eglot-current-server)
               (cl-find "Change to rate" (eglot-code-actions (point) (point))
                        :key (lambda (action) (plist-get action :title)) :test #'equal))
(save-buffer)
"""


def version(command):
    said = subprocess.run([command, "--version"], capture_output=True, text=True, check=True).stdout
    return tuple(map(int, re.search(r"(\d+)\.(\d+)", said).groups()))


@pytest.mark.parametrize(
    ("line", "least", "language", "script"),
    [
        ("nvim --headless --clean -S start.lua", (0, 11), "lua", NEOVIM),
        ("emacs -Q --batch -l start.elisp", (30, 0), "elisp", EMACS),
    ],
    ids=["neovim", "emacs"],
)
def test_a_mistake_is_marked_and_mended(tmp_path, line, least, language, script):
    command = line.split()
    if not shutil.which(command[0]) or version(command[0]) < least:
        pytest.skip(f"needs {command[0]} {least[0]}.{least[1]}")
    manual = (ROOT / "docs" / "editors.md").read_text(encoding="utf-8")
    (tmp_path / f"start.{language}").write_text(
        re.search(f"```{language}\n(.*?)```", manual, re.S)[1] + script
    )
    (model := tmp_path / "flu.pomp").write_text("param rate = 2 positive\ny ~ Poisson(raet)\n")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    own = {"PATH": path, "XDG_STATE_HOME": str(tmp_path)}
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | own,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=110,
    )
    assert done.returncode == 0 and b"unknown name" in done.stderr, done.stderr
    assert model.read_text().endswith("Poisson(rate)\n")
