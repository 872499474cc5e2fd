"""Measures what docs/benchmarks.md reports, on Linux, and prints it as Markdown.

    scripts/setup --bench
    .venv/bin/python scripts/benchmark.py [PART ...]

workloads  auto against QuantEcon and mdpsolver on the seven workloads
others     the same on ten models of other kinds
bandwidth  the Bellman sweep and the matrix product beside a memory loop
fixed      auto against the best fixed setting that compare finds
scaling    Garnet from a tenth of its size to ten times it
basics     iGMRES-PI against SciPy's LU, building SIS, and start-up
tables     loading ten million transitions against pandas.read_csv
checkers   loading a million transitions from UMB, .tra and DRN
ranks      two ranks against one
large      SIS with a million states
"""

import argparse
import importlib.metadata
import json
import os
from pathlib import Path

PARTS = ("workloads", "others", "bandwidth", "fixed", "scaling", "basics", "tables", "checkers", "ranks", "large")
PEERS = ("quantecon", "mdpsolver")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["workloads", "bandwidth"], metavar="PART")
    parser.add_argument("--only", nargs="+", metavar="MODEL", help="only these models")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the number of states")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=40.0, help="seconds for one solve")
    parser.add_argument("--json", type=Path, help="a file for the races' raw results")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; there are {', '.join(PARTS)}")
    peers = options.peers if {"workloads", "others"} & set(options.parts) else []
    try:
        peer_versions = {peer: importlib.metadata.version(peer) for peer in peers}
    except importlib.metadata.PackageNotFoundError as error:
        parser.error(f"{error}: run scripts/setup --bench")

    # Before NumPy is loaded, and inherited by every contender.
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")})
    from bench import checker_files, models, probes, race, tables
    from ipi_petsc.analysis.machine import hardware, versions

    def chosen(builders: dict[str, models.Builder]) -> dict[str, models.Builder]:
        return {name: build for name, build in builders.items() if name in (options.only or builders)}

    facts, rows = hardware() | versions() | peer_versions, []
    print(", ".join(f"{name} {value}" for name, value in facts.items()))
    for part in options.parts:
        print(f"\n## {part}\n", flush=True)
        if part in ("workloads", "others"):
            entrants = chosen(models.WORKLOADS if part == "workloads" else models.OTHERS)
            if results := race.race(
                entrants, ["ipi_petsc", *peers], options.scale, options.repeats, options.time_limit
            ):
                race.print_race(results, options.time_limit)
                rows += results
        elif part in ("bandwidth", "fixed"):
            (probes.bandwidth if part == "bandwidth" else probes.best_fixed_setting)(
                chosen(models.WORKLOADS), options.scale
            )
        else:
            loaders = {"tables": tables.table_loading, "checkers": checker_files.checker_loading}
            (loaders.get(part) or getattr(probes, part))(options.scale)
    if options.json:
        options.json.write_text(json.dumps(facts | {"races": rows}, indent=1))


if __name__ == "__main__":
    main()
