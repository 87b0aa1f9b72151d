"""Usage: CASE PORT RECORDS, in the directory that has the private key `router`."""
import logging, socket, struct, sys, time, warnings

warnings.simplefilter("ignore")
logging.disable(logging.CRITICAL)
import paramiko
from paramiko import common

CASE, PORT, RECORDS = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
RESET_QUERY = struct.pack(">BBHI", 1, 2, 0, 8)
LARGEST = 2**32 - 1
GONE = (paramiko.SSHException, EOFError, OSError)


def dial():
    connection = socket.create_connection(("127.0.0.1", PORT), 60)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def handshake(**options):
    transport = paramiko.Transport(dial(), **options)
    transport.start_client(timeout=60)
    return transport


def log_in(transport=None, user="rpki"):
    transport = transport or handshake()
    transport.auth_publickey(user, paramiko.Ed25519Key(filename="router"))
    return transport


def subsystem(transport, packet=32768, window=2**21):
    sizes = iter([packet, 32768])
    transport._sanitize_packet_size = lambda _: next(sizes)
    transport._sanitize_window_size = lambda _: window
    channel = transport.open_session(timeout=60)
    channel.settimeout(60)
    channel.invoke_subsystem("rpki-rtr")
    return channel


def load(channel):
    channel.sendall(RESET_QUERY)
    stream, records = channel.makefile("rb"), 0
    while (header := struct.unpack(">BBHI", stream.read(8)))[1] != 7:
        stream.read(header[3] - 8)
        records += header[1] in (4, 6)
    stream.read(header[3] - 8)
    assert records == RECORDS, records


def send(transport, kind, *fields):
    message = paramiko.Message()
    message.add_byte(kind)
    message.add(*fields)
    transport._send_message(message)


def until_dropped(action, times):
    try:
        for _ in range(times):
            action()
    except GONE:
        pass


def banners():
    for banner in b"SSH-2.0-" + b"x" * 245 + b"\r\n", b"x" * 100_000, b"\r\n" * 100_000, b"SSH-1.99-\0\r\n":
        until_dropped(lambda: dial().sendall(banner), 1)


def key_exchange():
    for length in 0, 12, 35_000, 262_140, LARGEST:
        packet = struct.pack(">IBB", length, 4, 20) + b"a," * 140_000
        until_dropped(lambda: dial().sendall(b"SSH-2.0-x\r\n" + packet), 1)
    paramiko.kex_gex.KexGex.preferred_bits = paramiko.kex_gex.KexGex.max_bits = 8192
    transport = paramiko.Transport(dial())
    transport.get_security_options().kex = ["diffie-hellman-group-exchange-sha256"]
    transport.start_client(timeout=60)
    load(subsystem(log_in(transport)))


def rekeys():
    until_dropped(handshake().renegotiate_keys, 20)
    transport = log_in()
    channel = subsystem(transport)
    for _ in range(10):
        transport.renegotiate_keys()
        load(channel)


def gssapi():
    transport = handshake()
    until_dropped(lambda: transport.auth_none("rpki"), 1)
    refusals = []
    handler = transport.auth_handler
    transport.auth_handler = type("Recorder", (), {
        "_handler_table": {common.MSG_USERAUTH_FAILURE: lambda *_: refusals.append(1)},
        "abort": handler.abort})()
    kerberos = bytes.fromhex("06092a864886f712010202")
    for count in 0, 1, 100:
        send(transport, common.cMSG_USERAUTH_REQUEST, "rpki", "ssh-connection", "gssapi-with-mic",
             count, *[kerberos] * count)
    deadline = time.time() + 60
    while len(refusals) < 3:
        assert time.time() < deadline, refusals
        time.sleep(0.01)


def logins():
    load(subsystem(log_in(user="u" * 30_000)))
    until_dropped(lambda: handshake().auth_password("rpki", "p" * 30_000), 1)
    transport = handshake()
    until_dropped(lambda: transport.auth_none("rpki"), 1)
    key = paramiko.Message()
    key.add_string("ssh-rsa").add_mpint(2**16_000 + 1).add_mpint(2**16_384 - 1)
    signature = paramiko.Message().add_string("rsa-sha2-512").add_string(b"\x01" * 2048)
    fields = "rpki", "ssh-connection", "publickey", True, "rsa-sha2-512", key.asbytes(), signature.asbytes()
    until_dropped(lambda: send(transport, common.cMSG_USERAUTH_REQUEST, *fields), 1000)
    until_dropped(lambda: send(handshake(), common.cMSG_USERAUTH_INFO_RESPONSE, 256, *[""] * 256), 1)


def packet_sizes():
    for size in 0, 1, 9, 10:
        try:
            load(subsystem(log_in(), packet=size))
        except GONE:
            continue
        raise AssertionError(f"a load in packets of {size} bytes")
    for size in 17, 256, 32_769, LARGEST:
        load(subsystem(log_in(), packet=size))


def windows():
    for size in 100, LARGEST:
        load(subsystem(log_in(), window=size))
    transport = log_in()
    channel = subsystem(transport, window=0)
    channel.sendall(RESET_QUERY * 1000)
    for _ in range(3):
        send(transport, common.cMSG_CHANNEL_WINDOW_ADJUST, channel.remote_chanid, 0x7FFFFFFF)
        channel.recv(1)


def requests():
    transport = log_in()
    channel = subsystem(transport)
    channel.sendall(RESET_QUERY * 200)
    variable = channel.remote_chanid, "env", False, "a", "b" * 3000
    until_dropped(lambda: send(transport, common.cMSG_CHANNEL_REQUEST, *variable), 10_000)
    transport = log_in()
    channel = subsystem(transport)
    send(transport, common.cMSG_IGNORE, b"i" * 200_000)
    channel.sendall_stderr(b"e" * 100_000)
    load(channel)
    until_dropped(lambda: channel.sendall(RESET_QUERY * 4000), 100)


def sha1_signature():
    paramiko.auth_handler.AuthHandler._finalize_pubkey_algorithm = lambda *_: "ssh-rsa"
    transport = handshake()
    until_dropped(lambda: transport.auth_publickey("rpki", paramiko.RSAKey(filename="router")), 1)
    assert not transport.is_authenticated()


globals()[CASE.replace("-", "_")]()
