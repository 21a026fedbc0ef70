"""A real command on a disk that fills: a small tmpfs where one can be mounted, else a limit on file size."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

from end_to_end.harness import PATIENCE, launch, posix_only, rows

pytestmark = posix_only

FIT = "fit boarding_school --particles 20 --iterations 3 --reps 2 --seed 1"

# The mount is private and ends with the shell, so the folder's files are carried in and out.
ON_TMPFS = """
mv disk was && mkdir disk && mount -t tmpfs -o size=$0 tmpfs disk && cp -a was/. disk || exit 99
"$@"; code=$?
cp -a disk left; exit $code
"""


@functools.cache
def can_mount():
    trial = ["unshare", "-rm", "mount", "-t", "tmpfs", "tmpfs", "disk"]
    return bool(shutil.which("unshare")) and subprocess.run(trial, capture_output=True).returncode == 0


def run_cramped(line, room):
    """With `room` bytes for the folder `disk`. Gives the output and the error."""
    if can_mount():
        before = ["unshare", "-rm", "sh", "-c", ON_TMPFS, str(room)]
    else:
        before = ["sh", "-c", 'ulimit -f $0 && exec "$@"', str(room // 512)]
    with launch(line, before) as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 1 and "Traceback" not in err, err
    if can_mount():
        os.rmdir("disk")
        os.rename("left", "disk")
    return out, err


def test_the_store_keeps_what_it_had_and_resumes(command):
    command(f"{FIT} --starts 4 --store disk")
    earlier, room = rows("disk", "units"), Path("disk/results.sqlite").stat().st_size + 40 * 1024
    out, err = run_cramped(f"{FIT} --starts 100 --store disk", room)
    assert not out and "full" in err and "same command will resume" in err
    kept = rows("disk", "units")
    assert kept >= earlier

    resumed = command(f"{FIT} --starts 100 --store disk")
    assert 0 < len(command.ran) == len(rows("disk", "units") - kept)
    assert resumed == command(f"{FIT} --starts 100")


def test_an_output_file_is_replaced_whole_or_not_at_all(command):
    out_file = Path("disk/fit.csv")
    out_file.parent.mkdir()
    command(f"{FIT} --starts 2 --out {out_file}")
    earlier = out_file.read_bytes()
    line = f"{FIT} --starts 100 --out {out_file}"
    out, err = run_cramped(line, 8192)
    assert "Cannot write disk/fit.csv" in err and "Log likelihood" in out
    assert out_file.read_bytes() == earlier and os.listdir("disk") == ["fit.csv"]
    rescued = [path.read_bytes() for path in Path().glob("fit-rescued-*.csv")]

    command(line)
    assert rescued == [out_file.read_bytes()] * can_mount()  # a limit on size binds in every folder
    assert len(out_file.read_text().splitlines()) == 101 and os.listdir("disk") == ["fit.csv"]


def test_an_unwritable_output_is_found_before_the_work(command):
    assert "Cannot write" in command(f"{FIT} --store runs --out absent/fit.csv", 2)["error"]
    assert command.ran == [] and not Path("runs").exists()
