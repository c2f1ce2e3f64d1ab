"""Attention before and during each entity's most severe event, as in MTAD-GAT's and MTAD-TF's figure 5.

python experiments/attention.py --model mtad-gat --dataset smd --entities machine-1-2
"""

from mtad_jax import datasets
from mtad_jax.cli.arguments import run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.detector import detect_table
from mtad_jax.errors import require
from mtad_jax.report.figures import attention_maps
from mtad_jax.runs.run import finished
from mtad_jax.runs.study import saved_fleet, variant
from mtad_jax.support.files import file_stem
from mtad_jax.support.progress import log
from mtad_jax.tables import Layout, Series, Table


def main() -> None:
    base = run_spec(run_parser(__doc__, "mtad-gat").parse_args(), "attention")
    spec, source = variant(base, "run", {}), base.source()
    finished(spec)
    fleet = saved_fleet(spec)
    for name in fleet.entities:
        recording = source.load(datasets.data_root(base.data_dir), name, base.preset == "paper")
        test = Series.plain(recording.test, seconds=recording.test_seconds)
        result = detect_table(fleet, Table({name: test}, Layout(fleet.channels), fleet=True))
        events = result.traces[name].events(fleet.targets)
        if not events:
            log.warning("%s raised no alert, so there is nothing to draw.", name)
            continue
        worst = max(events, key=lambda event: event.severity or 0)
        maps = result.attention(worst.start, worst.end)
        require(maps, f"{base.model} has no attention. Choose one of the papers' models.")
        title = f"{base.model} on {name}, rows {worst.start} to {worst.end}"
        attention_maps(base.out / f"{file_stem(name)}.png", title, maps)


if __name__ == "__main__":
    with command():
        use_every_core()
        main()
