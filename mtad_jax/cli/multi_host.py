"""What `fit` and `detect` share when they run on many hosts: the flags, a work folder, and each host's files."""

import argparse
import contextlib
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mtad_jax.cli.arguments import HOST_FLAGS, names_other_hosts
from mtad_jax.errors import require
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_can_write
from mtad_jax.support.progress import log
from mtad_jax.tables.formats.sources import table_files

if TYPE_CHECKING:
    from mtad_jax.parallel.hosts import Team

_FINISHED = "finished.json"


def wants_many_hosts(arguments: argparse.Namespace) -> bool:
    """A cluster's variables alone don't, since each of its tasks may be a job of its own."""
    asked = names_other_hosts(arguments)
    require(asked or arguments.host_id is None, "--host-id needs --coordinator and --hosts too, or --distributed.")
    return asked


def work_folder(output: Path) -> Path:
    """Beside the output, which every host must see. It is removed once the output is written."""
    whole = output.resolve()
    require_can_write(folder := whole.with_name(f".{whole.name[:200]}.work"), folder=True)
    return folder


def require_file_each(data: Path, hosts: int | None) -> None:
    require(data.exists(), f"{data} doesn't exist. Check the path.")
    require(data.is_dir(), f"hosts share out the files of a folder, and {data} is one file. Split it, or use one host.")
    files = len(table_files(data))
    require(files >= (hosts or 1), f"{hosts} hosts can't share the {files} files of {data}. Use fewer hosts.")


def require_same(team: "Team", topic: str, own: dict[str, Any]) -> None:
    everyone = team.gather(topic, own)
    differing = [name for name, value in everyone[0].items() if any(one.get(name) != value for one in everyone)]
    require(not differing, f"the hosts differ in {', '.join(differing)}. Give them all the same, but for --host-id.")


@contextlib.contextmanager
def team_at(work: Path, data: Path, arguments: argparse.Namespace) -> Iterator["Team"]:
    """Meet the other hosts, before JAX has done anything else, and check that they were given the same task."""
    from mtad_jax.parallel import hosts

    require_file_each(data, arguments.hosts)
    hosts.connect(arguments.coordinator, arguments.hosts, arguments.host_id)
    team = hosts.Team(work / "hosts", arguments.host_timeout)
    with team.working():
        require_file_each(data, team.size)
        require_same(team, "task", {"the files' names": _digest(list(table_files(data))), **_settings(arguments)})
        yield team
    if not team.index:
        team.dismiss()
        shutil.rmtree(work, ignore_errors=True)


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Paths may differ, since hosts may mount a folder in different places."""
    own = (*HOST_FLAGS, "resume", "quiet")
    given = {name: "a path" if isinstance(value, Path) else repr(value) for name, value in vars(arguments).items()}
    return {f"--{name.replace('_', '-')}": value for name, value in given.items() if name not in own}


def share_folder(work: Path, host: int) -> Path:
    return work / f"share-{host}"


def finish_share(
    work: Path, team: "Team", data: Path, arguments: argparse.Namespace, others: object, fill: Callable[[Path], None]
) -> None:
    """Call `fill` with this host's empty folder, unless `--resume` finds it filled from the same inputs."""
    files, folder = table_files(data), share_folder(work, team.index)
    own = [(name, files[name].stat().st_size, files[name].stat().st_mtime_ns) for name in team.share(list(files))]
    inputs = _digest((own, team.size, _settings(arguments), others))
    with contextlib.suppress(OSError, ValueError):
        if arguments.resume and json.loads((folder / _FINISHED).read_bytes()) == inputs:
            log.info("resuming: this host's share was finished")
            return
    (folder / _FINISHED).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    fill(folder)
    write_json(folder / _FINISHED, inputs)


def all_shares(work: Path, team: "Team") -> list[Path]:
    """For the leader, once the others have finished theirs. They get none, once it has written the result."""
    if team.index:
        team.hand_in()
        return []
    return [share_folder(work, host) for host, _ in enumerate([None, *team.collect()])]
