# Input functions: the lists of files that depend on the config. `w` is a job's wildcards.

import re


def only_if(condition, files):
    """Returns an input function with these files, or with none unless the system meets a condition.

    `files` is an input function, or paths whose only wildcard is the system.
    """

    def chosen(w):
        if not condition(plan.config.systems[w.system]):
            return []
        return files(w) if callable(files) else expand(files, system=w.system)

    return chosen


def if_modelled(files):
    """For a system that has a model, and not only data."""
    return only_if(lambda system: system.has_model, files)


def if_robust(files):
    """For a system with sensors or uncertain constants."""
    return only_if(lambda system: system.needs_robust_validation, files)


def if_in_paper(file):
    """For a run that includes one of the paper's systems."""
    return [file] if settings.claimed else []


def for_each(section, file):
    """Returns an input function: a file for every parametrization and every name in a section."""
    return lambda w: [
        RESULTS / w.system / view / section / file.format(name)
        for view, name in plan.each(w.system, section)
    ]


def in_parametrization(w, folder, names):
    return [RESULTS / w.system / w.parametrization / folder / f"{name}.npz" for name in names]


def users_data_files(w):
    """Leaves out names that Snakemake would read as patterns, as it cannot escape them.

    The job's settings hold every file's name and digest, so neither its name nor its age matters.
    """
    names = map(str, plan.config.systems[w.system].files)
    return ancient([name for name in names if not re.search(r"[{}<>]", name)])


def back_offs_if_any(w):
    return [RESULTS / w.system / "mpc/back_offs.json"] if plan.has_back_offs(w.system) else []


def policy_shards(w):
    return [RESULTS / w.system / "shards" / f"{name}.npz" for name in plan.shards(w.system)]


def datasets(w):
    return [RESULTS / w.system / view / "dataset.npz" for view in plan.config.views(w.system)]


def sensor_choices(system, views):
    choosing = [view for view in views if plan.chooses_sensors(system, view)]
    return [RESULTS / system / view / "sensors.json" for view in choosing]


def embedding_of_map(w):
    name = plan.variants.maps[w.map].embedding
    return in_parametrization(w, "embeddings", [name] if name else [])


def embedding_of_first_round(w):
    name = plan.variants.controllers[w.controller].embedding
    return in_parametrization(w, "embeddings", [name] if name and w.round == "1" else [])


def maps_of_controller(w):
    if plan.variants.controllers[w.controller].auto:
        return in_parametrization(w, "auto", [w.controller])
    if plan.is_refined(w.system, w.controller):
        return in_parametrization(w, "refined", [w.controller])
    return in_parametrization(w, "maps", plan.variants.controllers[w.controller].maps)


def maps_of_observer(w):
    return in_parametrization(w, "maps", plan.variants.observers[w.observer].maps)


def mpc_runs(system, names):
    return [RESULTS / system / "mpc/runs" / f"{name}.npz" for name in names]


def mpc_shards(folder):
    """Returns an input function: all shards in a folder. Test and validation sets have as many."""
    return lambda w: [
        RESULTS / w.system / "mpc" / folder / f"{shard}.npz" for shard in plan.test_set(w.system)
    ]


def earlier_rounds(w):
    """Returns the numbers of the rounds before this job's, or of all if it belongs to none."""
    return range(1, int(w.get("round", plan.rounds(w.system, w.controller) + 1)))


def earlier_networks(w):
    names = [f"{number}-network" for number in earlier_rounds(w)]
    return in_parametrization(w, f"auto/{w.controller}", names)


def earlier_falsifications(w):
    shards = plan.validation_set(w.system)
    names = [f"{number}-falsification-{shard}" for number in earlier_rounds(w) for shard in shards]
    return in_parametrization(w, f"auto/{w.controller}", names)


def records(system, topic):
    """Returns the files that a system's figures on a topic are drawn from."""
    if topic == "manifold":
        return [RESULTS / system / "structure.json", RESULTS / system / "summary.json"]
    studies = plan.studies(system) if topic == "studies" else []
    files = [RESULTS / system / "studies" / f"{name}.json" for name in studies]
    return [RESULTS / system / "summary.json", *files]


def all_records():
    topics = ("manifold", "studies")
    files = [file for name in plan.systems for topic in topics for file in records(name, topic)]
    return list(dict.fromkeys(files))


def all_figures():
    folders = [
        RESULTS / "figures" / system / topic
        for system in plan.systems
        for topic in ("manifold", "control", "studies")
        if topic != "studies" or plan.studies(system)
    ]
    return folders + if_in_paper(RESULTS / "figures/informed-metric")
