"""Every command works with tiles."""

import csv
import json


def test_synth_simulate_export_and_sweep(call, tmp_path):
    status, output, _ = call("synth", "two-tank", "--method", "tiles", "--json", "--out", "tanks", "--cells", "50")
    summary = json.loads(output)
    assert status == 0 and summary["details"]["tiles"] > 5 and (tmp_path / "tanks" / "plot.png").exists()
    assert abs(summary["proved_share"] - 8 / 15) < 1e-12 and "not used" in summary["advice"][0]  # The target, exactly.
    assert call("simulate", "tanks", "--runs", "10")[0] == 0 and call("export", "tanks", "--out", "tanks.csv")[0] == 0
    with open(tmp_path / "tanks.csv") as file:
        sides = [[float(row[f"x{i}_high"]) - float(row[f"x{i}_low"]) for i in (1, 2)] for row in csv.DictReader(file)]
    assert abs(sum(a * b for a, b in sides) - 8) < 1e-9
    (tmp_path / "sweep.toml").write_text('problem = "two-tank"\n[values]\nmethod = "tiles"\nperiod = [0.1, 0.2]\n')
    assert call("sweep", "sweep.toml", "--out", "sweep", "--no-plot")[0] == 0
    with open(tmp_path / "sweep" / "results.csv") as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == ["refuted", "proved"]
