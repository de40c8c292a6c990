from pathlib import Path

from replay.sources.options import SourceOptions
from scheduler.options.sources import Sources


def test_a_dataset_flag_beats_the_graph_in_a_daemons_file_or_variables(tmp_path):
    config = tmp_path / "daemon.toml"
    config.write_text('graph = "graph.csv"')
    source = Sources({"dataset": "wico"}, {"PREBUNK_EVENTS": "events.csv"}, config).load(SourceOptions)
    assert (source.dataset, source.graph, source.events) == (Path("wico"), None, None)


def test_two_rival_flags_both_stay_so_that_the_command_can_refuse_them():
    source = Sources({"dataset": "wico", "graph": "graph.csv"}, {}, None).load(SourceOptions)
    assert (source.dataset, source.graph) == (Path("wico"), Path("graph.csv"))
