"""Save rows that each have a method and a seed, and print them averaged over the seeds."""

import numpy as np

from benchmarks.common import print_table, save_results


def summarise(name, rows, average=np.mean):
    if not rows:
        return
    save_results(name, rows)
    titles, groups = [t for t in dict.fromkeys(t for row in rows for t in row) if t != "seed"], {}
    for row in rows:
        groups.setdefault((row.get("case"), row["method"]), []).append(row)

    def cell(group, title):
        first = group[0].get(title, "")
        return first if isinstance(first, str) else float(average([row[title] for row in group]))

    print_table(name, titles, [[cell(group, t) for t in titles] for group in groups.values()])
