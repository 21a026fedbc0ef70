"""What differs between operating systems."""

import ctypes
import ntpath
import os
import re
import shlex
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

WINDOWS = os.name == "nt"

_SHORT_PATH = 160  # Windows stops at 260 characters, and the files that we put beside one have longer names
_WAITS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def any_length(path: Path) -> Path:
    """The same file, in a form that has no limit on its length."""
    if not WINDOWS or "\0" in str(path):
        return path
    whole = ntpath.abspath(path)
    if len(whole) <= _SHORT_PATH or whole.startswith(("\\\\?\\", "\\\\.\\")):
        return path
    return Path("\\\\?\\UNC" + whole[1:] if whole.startswith("\\\\") else "\\\\?\\" + whole)


def fault_in_name(name: str) -> str | None:
    """Why no file can have this name. Windows would take some for a device, or for part of another file."""
    if len(name) > 255:
        return "its name is too long"
    if WINDOWS and (found := re.search(r'[<>:"|?*]', name)):
        return f"Windows allows no {found[0]} in a file's name"
    if WINDOWS and (found := _DEVICE.fullmatch(name)):
        return f"Windows keeps the name {found[1]} for a device"
    return None


def patiently(move: Callable[[Path, Path], None], source: Path, target: Path) -> None:
    """Windows cannot move or replace an open file, and virus scanners open each new one for a moment."""
    for seconds in _WAITS if WINDOWS else ():
        try:
            return move(source, target)
        except PermissionError:
            time.sleep(seconds)
    return move(source, target)


def is_held_open(path: Path) -> bool:
    """Whether another program keeps this file from being replaced."""
    try:
        if WINDOWS and path.exists():
            patiently(os.rename, path, path)
    except PermissionError:
        return True
    return False


def memory_bytes() -> int | None:
    """The machine's physical memory."""
    try:
        if not WINDOWS:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        status = ctypes.create_string_buffer(struct.pack("I", 64), 64)  # a MEMORYSTATUSEX
        if sys.platform == "win32":
            ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return struct.unpack_from("Q", status, 8)[0] or None
    except (AttributeError, OSError, ValueError):
        return None


def shell_word(text: str) -> str:
    """Quoted, if need be, for the user to paste into a command."""
    return subprocess.list2cmdline([text]) if WINDOWS else shlex.quote(text)
