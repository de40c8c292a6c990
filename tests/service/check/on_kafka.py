"""What `check` says of a topology."""

from tests.service.operating import chain_graph, command


def checked(topology, folder, *more):
    options = {
        "graph": chain_graph(folder),
        "http": "127.0.0.1:0",
        "bootstrap-servers": topology.cluster.bootstrap_servers,
        "group": topology.group,
        "input-topic": topology.input_topic,
        "output-topic": topology.output_topic,
    }
    return command("check", *(f"--{name}={value}" for name, value in options.items()), *more)[1]
