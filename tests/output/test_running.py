import gc
import os
import resource
import subprocess
import sys
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import geosph
from geosph import GeosphError
from geosph.core import memory
from geosph.output.atomic import explaining


@pytest.mark.parametrize("lazy_bytes", [0, 1e9])
def test_files_can_be_written_and_read_from_several_threads(fitted, obs, tmp_path, monkeypatch, lazy_bytes):
    monkeypatch.setattr("geosph.observations.items.LAZY_BYTES", lazy_bytes)
    gc.collect()  # files that other tests left open with xarray itself
    grid = fitted.to_grid(30)
    geosph.write_netcdf(obs, tmp_path / "obs.nc")

    def work(i):
        geosph.write_netcdf(grid, tmp_path / f"{i}.nc")
        return geosph.open_observations(tmp_path / "obs.nc").tas.count().compute()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == [obs.tas.count()] * 16
    assert all(
        xr.load_dataset(tmp_path / f"{i}.nc").tas.values.tolist() == grid.tas.values.tolist() for i in (0, 9, 15)
    )


@pytest.mark.parametrize(
    ("line", "limited"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_group_further_up_counts(tmp_path, line, limited):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / limited).parent.mkdir(parents=True)
    (tmp_path / limited).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert set(memory._group_limits(tmp_path / "cgroup", tmp_path)) == {1000}


def test_ulimit_counts():
    def limit():
        resource.setrlimit(resource.RLIMIT_RSS, (2**27, 2**27))

    code = "from geosph.core.memory import memory_limit; print(memory_limit())"
    assert int(subprocess.run([sys.executable, "-c", code], capture_output=True, preexec_fn=limit).stdout) == 2**27


def test_a_full_disk_is_called_that_even_if_the_library_blames_permission(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(0))
    with pytest.raises(GeosphError, match="the disk is full"), explaining(tmp_path / "a.nc"):
        raise PermissionError(13, "Permission denied")


@pytest.mark.parametrize(("write", "name"), [(geosph.write_netcdf, "a.nc"), (geosph.write_zarr, "a.zarr")])
def test_replacing_an_output_keeps_its_mode_and_group(fitted, tmp_path, write, name):
    path, group = tmp_path / name, 4321 if os.geteuid() == 0 else max(os.getgroups(), default=os.getegid())
    write(fitted.to_grid(60), path)
    os.chown(path, -1, group)
    path.chmod(0o750)
    write(fitted.to_grid(60), path)
    assert (path.stat().st_mode & 0o777, path.stat().st_gid) == (0o750, group)
