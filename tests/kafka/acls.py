"""The ACLs that docs/security.md lists, granted to the user `limited`."""

import re

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.kafka.process import wait_for
from tests.support import ROOT

_USER = "User:limited"


def documented(command, replies=False, optional=False):
    """A set of (kind, name, operation), such as ("Topic", "<group>-state", "Read")."""
    manual = (ROOT / "docs/security.md").read_text()
    heading = f" `{command}`, optional " if optional else f" `{command}`"
    for table in re.findall(r"^\| Resource .*?\n\n", manual, re.M | re.S):
        header, _, *rows = [line.split("|")[1:-1] for line in table.strip().splitlines()]
        if columns := [at for at, cell in enumerate(header) if heading in cell]:
            break
    (column,) = columns
    return {
        (*re.match(r" (\w+).*`(.*)`", row[0]).groups(), operation)
        for row in rows
        for operation in re.findall(r"\w+", row[column])
        if replies or "`replies`" not in row[0]
    }


def grant_only(stack, acls):
    """Replace the user's ACLs, and wait until the broker enforces the new ones."""
    admin, wanted = stack.admin, {_binding(stack, *acl) for acl in acls}
    held = _held(admin)
    answers = list(admin.create_acls(list(wanted - held)).values()) if wanted - held else []
    for acl in held - wanted:
        fields = (acl.restype, acl.name, acl.resource_pattern_type, _USER, "*", acl.operation)
        answers += admin.delete_acls([AclBindingFilter(*fields, acl.permission_type)]).values()
    for answer in answers:
        answer.result()
    wait_for(lambda: _held(admin) == wanted, "the ACLs")


def _held(admin):
    anything = (ResourceType.ANY, None, ResourcePatternType.ANY, _USER, None, AclOperation.ANY)
    return set(admin.describe_acls(AclBindingFilter(*anything, AclPermissionType.ANY)).result())


def _binding(stack, kind, name, operation):
    name = name.replace("<group>", stack.group) if "<" in name else f"{stack.group}-{name}"
    pattern = "PREFIXED" if kind == "TransactionalId" else "LITERAL"
    return AclBinding(_constant(kind), name, pattern, _USER, "*", _constant(operation), "ALLOW")


def _constant(name):
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).upper()
