"""Convergence and time on 49 US states with a log decay, and default sampling."""

import time

import pymc_iot as iot
from benchmarks.common import public_tables
from pymc_iot.results.convergence import convergence


def main() -> None:
    parser = public_tables(__doc__)
    parser.add_argument("--directed", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--save", help="keep the result in this file")
    args = parser.parse_args()
    graph = iot.read_graph(args.folder / "us_states_borders.csv")
    cost = iot.GraphCost(graph, symmetric=not args.directed, decay="log")
    model = iot.build_model(iot.read_flows(args.folder / "us_states_flows.csv"), cost)
    began = time.perf_counter()
    idata = iot.sample(model, random_seed=args.seed, progressbar=False)
    r_hat = convergence(idata).table["r_hat"]
    borders = r_hat[r_hat.index.str.startswith("f[")]
    print(f"{time.perf_counter() - began:.0f} s, {time.process_time():.0f} processor seconds")
    if args.save:
        iot.save(idata, args.save)
    print(f"Largest R-hat of the margins: {r_hat[r_hat.index.str.match(r'[pq]\[')].max():.3f}")
    print(f"Borders with R-hat at most 1.05: {(borders <= 1.05).mean():.1%}")
    print("Chains run again:", idata.attrs["chains_run_again"])
    print("Each chain's mean log-density:", idata.sample_stats["lp"].mean("draw").values.round(1))


if __name__ == "__main__":
    main()
