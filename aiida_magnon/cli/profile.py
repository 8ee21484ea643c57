"""The AiiDA profile that a command works in, and the nodes that a user names."""

import re
from typing import Any

import click
from aiida import orm
from aiida.manage import get_manager
from aiida.manage.configuration import create_profile, get_config, load_profile
from aiida.plugins import BrokerFactory

from aiida_magnon.cli.commands import warn
from aiida_magnon.errors import InputError

_MOST_LISTED = 10


def open_profile(create_as: str | None = None) -> None:
    """Load the profile named before the command, or the default one.

    With `create_as`, a missing profile is made: under the name given, else under `create_as`.
    """
    if get_manager().get_profile() is not None:  # by verdi
        return
    config = get_config(create=True)
    name = click.get_current_context().find_root().params.get("profile") or config.default_profile_name
    if name not in config.profile_names:
        if create_as is None:
            known = (
                f"use one of {', '.join(config.profile_names)}" if config.profile_names else "run `aiida-magnon setup`"
            )
            raise InputError(
                f"there is no {f'profile {name!r}' if name else 'default profile'} in {config.dirpath}; {known}"
            )
        name = name or create_as
        if name not in config.profile_names:
            _create(name)
    load_profile(name)


def _create(name: str) -> None:
    """SQLite and ZeroMQ: a profile with a daemon, and no service to install."""
    config = get_config()
    create_profile(
        config,
        name=name,
        email=config.get_option("autofill.user.email") or "aiida@localhost",
        storage_backend="core.sqlite_dos",
        storage_config={},
        broker_backend="core.zeromq",
        broker_config=BrokerFactory("core.zeromq").get_default_config(),
    )
    config.set_option("runner.poll.interval", 1, scope=name)
    config.set_option("daemon.timeout", 60, scope=name)  # while jobs hold all cores, the daemon is slow to answer
    config.set_default_profile(name)
    config.store()
    click.echo(f"Made the profile {name} in {config.dirpath}.")


def named_node(identifier: str) -> Any:
    """The node with this label; else with this number, or with a UUID that starts so."""
    open_profile()
    if (node := find_node(identifier)) is None:
        raise InputError(f"there is no node {identifier!r}; `aiida-magnon find` lists the results")
    return node


def find_node(identifier: str) -> Any:
    """As `named_node`, but None if there is none. AiiDA's own loader takes `Fe` and `bcc` for the start of a UUID."""
    numbered = _nodes({"id": int(identifier)}) if re.fullmatch("[0-9]{1,9}", identifier) else []
    found = _labelled(identifier) or _labelled(identifier.removesuffix("!"))  # AiiDA's mark for a label
    if found and numbered and found != numbered:
        warn(f"{identifier} is taken as a label; for the node with that number, give its UUID {numbered[0].uuid}")
    found = found or numbered
    digits = identifier.lower().replace("-", "")
    if not found and re.fullmatch("[0-9a-f]{6,32}", digits):  # a shorter start would find some node by chance
        candidates = _nodes({"uuid": {"like": f"{digits[:8]}%"}})
        found = [node for node in candidates if node.uuid.replace("-", "").startswith(digits)]
    if len(found) > 1:
        listed = ", ".join(map(_describe, found[:_MOST_LISTED])) + ", ..." * (len(found) > _MOST_LISTED)
        raise InputError(f"{identifier!r} names {len(found)} nodes: {listed}; give the number of one")
    return found[0] if found else None


def _labelled(label: str) -> list[Any]:
    """A structure or a code does not hide the run that shares its label."""
    found = _nodes({"label": label}) if label else []
    ours = [node for node in found if node.node_type.startswith(("process.", "data.magnon.", "data.core.remote."))]
    return ours or found


def _nodes(filters: dict[str, Any]) -> list[Any]:
    query = orm.QueryBuilder().append(orm.Node, tag="node", filters=filters)
    return query.order_by({"node": {"id": "desc"}}).all(flat=True)


def _describe(node: Any) -> str:
    kind = getattr(node, "process_label", None) or type(node).__name__
    return f"{node.pk} ({kind}, {node.ctime.astimezone():%Y-%m-%d %H:%M})"
