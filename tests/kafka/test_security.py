"""SASL over TLS, on a broker that enforces access rules."""

import subprocess

import pytest
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.kafka.faults import more
from tests.support.cluster import free_port, until
from tests.support.logs import assert_same

PASSWORD = "correct-horse"
pytestmark = pytest.mark.xdist_group("security")


@pytest.fixture(scope="module")
def secured(new_broker):

    broker, port = new_broker(), free_port()
    key, certificate, both = (broker.folder / name for name in ("key.pem", "certificate.pem", "both.pem"))
    for pair in ((key, certificate), (broker.folder / "other.key", broker.folder / "other.pem")):
        request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=t -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(
            [*request.split(), "-keyout", pair[0], "-out", pair[1]], check=True, capture_output=True
        )
    both.write_text(key.read_text() + certificate.read_text())
    listeners = f"PLAINTEXT://{broker.address},SASL_SSL://127.0.0.1:{port}"
    login = "listener.name.sasl_ssl.{}.sasl.jaas.config=org.apache.kafka.common.security.{} required {};\n"
    (broker.folder / "extra.properties").write_text(
        f"listeners={listeners},CONTROLLER://127.0.0.1:{broker.controller}\n"
        f"advertised.listeners={listeners}\n"
        "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL\n"
        f"ssl.keystore.type=PEM\nssl.keystore.location={both}\n"
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512\n"
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer\n"
        "super.users=User:ANONYMOUS;User:ope\n"
        + login.format("plain", "plain.PlainLoginModule", f'user_ope="{PASSWORD}" user_guest="{PASSWORD}"')
        + login.format("scram-sha-512", "scram.ScramLoginModule", "")
    )
    broker("start")
    admin = KafkaAdminClient(bootstrap_servers=broker.address)
    admin.alter_user_scram_credentials(
        [UserScramCredentialUpsertion("ope", ScramMechanism.SCRAM_SHA_512, PASSWORD)]
    )
    admin.close()
    yield broker, f"127.0.0.1:{port}"
    broker("clean")


def connected(experiment, secured, client="auto", **security):
    broker, address = secured
    e = experiment(client, address=broker.address, partitions=1)
    defaults = {"protocol": "sasl_ssl", "username": "ope", "ca_file": str(broker.folder / "certificate.pem")}
    e.configure(
        kafka={"bootstrap_servers": address, "security": defaults | security}, logging={"level": "debug"}
    )
    return e


def test_plain_from_the_environment_and_scram_from_a_file(experiment, secured, client, tmp_path):
    e = connected(experiment, secured, client, password_env="SECRET")
    more(e)
    done = e.command("run", "--exit-at-end", environment={"SECRET": PASSWORD})
    assert done.returncode == 0 and PASSWORD not in done.stdout + done.stderr
    (tmp_path / "secret").write_text(PASSWORD + "\n")
    security = e.settings["kafka"]["security"] | {"mechanism": "SCRAM-SHA-512", "password_file": "secret"}
    del security["password_env"]
    e.configure(kafka={"security": security})
    more(e)
    assert_same(e.run_to_end(), e.undisturbed()[0])


def test_a_wrong_password_or_certificate_ends_the_run_and_shows_no_secret(experiment, secured):
    e = connected(experiment, secured, password_env="SECRET")
    done = e.command("run", environment={"SECRET": "wrong-horse"})
    assert (
        done.returncode == 1
        and "uthentication" in done.stderr.splitlines()[-1]
        and "horse" not in done.stderr
    )
    other = str(secured[0].folder / "other.pem")
    done = e.command("check", environment={"SECRET": PASSWORD, "OPE_KAFKA__SECURITY__CA_FILE": other})
    assert done.returncode == 1 and "certificate" in done.stderr.splitlines()[-1]


def test_the_documented_rights_suffice_once_the_listed_topics_exist(experiment, secured):

    e = connected(experiment, secured, username="guest", password_env="SECRET")
    rights = {
        "TOPIC": ("READ", "WRITE", "DESCRIBE_CONFIGS"),
        "GROUP": ("READ",),
        "TRANSACTIONAL_ID": ("WRITE",),
    }
    e.admin.create_acls(
        [
            ACL("User:guest", "*", ACLOperation[right], ACLPermissionType.ALLOW, pattern)
            for kind, granted in rights.items()
            for pattern in [ResourcePattern(ResourceType[kind], e.name, ACLResourcePatternType.PREFIXED)]
            for right in granted
        ]
    )
    more(e)
    refused = e.command("run", environment={"SECRET": PASSWORD})
    commands = [line.split() for line in refused.stderr.splitlines() if "kafka-topics.sh" in line]
    assert refused.returncode == 1 and len(commands) == 5
    for words in commands:
        e.create(words[3], int(words[5]), **dict(word.split("=") for word in words[7::2]))
    assert_same(until(lambda: e.run_to_end(environment={"SECRET": PASSWORD})), e.undisturbed()[0])
