"""Writes RPKI trees of one CA and one ROA or ASPA, each of which departs from the profile in one way.

Usage: DIR. It writes DIR/N/ta.tal and DIR/N/rsync/<host>/<path>, and prints each N with its case.
"""
import base64, hashlib, os, sys, time
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

BASE = "rsync://rpki.example.net/repo"
START = int(time.time())
DAY = 86400


def value(tag, *parts):
    body = b"".join(parts)
    size = len(body).to_bytes(4, "big").lstrip(b"\0")
    head = bytes([len(body)]) if len(body) < 0x80 else bytes([0x80 + len(size)]) + size
    return bytes([tag]) + head + body


def endless(tag, *parts):
    return bytes([tag, 0x80]) + b"".join(parts) + bytes(2)


def padded(tag, *parts):
    body = b"".join(parts)
    return bytes([tag, 0x84]) + len(body).to_bytes(4, "big") + body


def arc(number):
    return (arc(number >> 7)[:-1] + bytes([0x80 | number >> 7 & 0x7F]) if number > 0x7F else b"") + bytes([number & 0x7F])


def identifier(dotted):
    first, second, *rest = map(int, dotted.split("."))
    return value(6, *map(arc, [40 * first + second, *rest]))


sequence = lambda *parts: value(0x30, *parts)
set_of = lambda *parts: value(0x31, *sorted(parts))
integer = lambda number: value(2, number.to_bytes(abs(number).bit_length() // 8 + 1, "big", signed=True))
octets = lambda data: value(4, data)
bit_string = lambda data: value(3, b"\0", data)
location = lambda text: value(0x86, text.encode())
access = lambda method, text: sequence(identifier(f"1.3.6.1.5.5.7.48.{method}"), location(text))
short_time = lambda offset: value(0x17, time.strftime("%y%m%d%H%M%SZ", time.gmtime(START + offset)).encode())
long_time = lambda offset: value(0x18, time.strftime("%Y%m%d%H%M%SZ", time.gmtime(START + offset)).encode())
pkcs = lambda tail: identifier("1.2.840.113549.1." + tail)
ipv4 = lambda *blocks: sequence(sequence(octets(b"\0\1"), sequence(*blocks)))
asns = lambda *numbers: sequence(value(0xA0, sequence(*map(integer, numbers))))
NULL = value(5)
SHA256 = identifier("2.16.840.1.101.3.4.2.1")
WITH_RSA = sequence(pkcs("1.11"), NULL)
POLICY = identifier("1.3.6.1.5.5.7.14.2")
BLOCK = bit_string(b"\x0a\x01")
EXTENSIONS = {
    "basic": "2.5.29.19", "ski": "2.5.29.14", "aki": "2.5.29.35", "usage": "2.5.29.15", "crldp": "2.5.29.31",
    "aia": "1.3.6.1.5.5.7.1.1", "sia": "1.3.6.1.5.5.7.1.11", "policy": "2.5.29.32", "ip": "1.3.6.1.5.5.7.1.7",
    "asn": "1.3.6.1.5.5.7.1.8", "number": "2.5.29.20", "unknown": "1.3.6.1.4.1.32473.1",
}


def name(text, tag=0x13, more=()):
    attributes = [("2.5.4.3", text), *more]
    return sequence(*(set_of(sequence(identifier(kind), value(tag, own.encode()))) for kind, own in attributes))


class Key:
    def __init__(self, bits=2048, exponent=65537):
        self.private = rsa.generate_private_key(exponent, bits)
        encode = lambda form: self.private.public_key().public_bytes(serialization.Encoding.DER, form)
        self.info = encode(serialization.PublicFormat.SubjectPublicKeyInfo)
        self.id = hashlib.sha1(encode(serialization.PublicFormat.PKCS1)).digest()

    def sign(self, data):
        return self.private.sign(data, padding.PKCS1v15(), hashes.SHA256())


ANCHOR_KEY, CA_KEY, OBJECT_KEY, OTHER_KEY = Key(), Key(), Key(), Key()


def extensions(fields, critical):
    flag = lambda kind: value(1, b"\xff") if (kind in critical) != (kind == fields.get("toggle")) else b""
    present = [kind for kind in EXTENSIONS if fields.get(kind)]
    return sequence(*(sequence(identifier(EXTENSIONS[kind]), flag(kind), octets(fields[kind])) for kind in present))


class Ca:
    def __init__(self, label, parent=None):
        self.label, self.key, self.files, self.serials = label, CA_KEY if parent else ANCHOR_KEY, {}, iter(range(10, 10_000))
        self.uri = f"{BASE}/{label}/"
        self.own_uri = f"{parent.uri if parent else BASE + '/'}{label}.cer"

    def sign(self, fields, *parts):
        part = sequence(*parts)
        return sequence(part, fields["algorithm"], bit_string(fields.get("signer", self.key).sign(part)))

    def certificate(self, **fields):
        usual = dict(
            serial=next(self.serials), algorithm=WITH_RSA, issuer=name(self.label), start=short_time(-DAY),
            end=short_time(30 * DAY), ski=octets(fields["key"].id), aki=sequence(value(0x80, self.key.id)),
            crldp=sequence(sequence(value(0xA0, value(0xA0, location(self.uri + "ca.crl"))))),
            aia=sequence(access(2, self.own_uri)), policy=sequence(sequence(POLICY)), version=2)
        f = usual | fields
        return self.sign(f, value(0xA0, integer(f["version"])), integer(f["serial"]), f["algorithm"], f["issuer"],
                         sequence(f["start"], f["end"]), f["subject"], f["key"].info,
                         value(0xA3, extensions(f, ["basic", "usage", "policy", "ip", "asn"])))

    def certify(self, child, **fields):
        usual = dict(
            key=child.key, subject=name(child.label), basic=sequence(value(1, b"\xff")), usage=value(3, b"\1\6"),
            sia=sequence(access(5, child.uri), access(10, child.uri + "ca.mft")), ip=ipv4(bit_string(b"\x0a")),
            asn=sequence(value(0xA0, sequence(sequence(integer(1), integer(70_000))))))
        return self.certificate(**usual | fields)

    def signed_object(self, file, kind, content, **fields):
        kind = pkcs(f"9.16.1.{kind}")
        usual = dict(
            key=OBJECT_KEY, subject=name("ee"), usage=value(3, b"\7\x80"), sia=sequence(access(11, self.uri + file)),
            wrap=value, digest=hashlib.sha256(content).digest(), signed_at=short_time(-60), attribute=b"",
            cms_algorithm=sequence(pkcs("1.1"), NULL), hash=sequence(SHA256), trailer=b"", pieces=False)
        f = usual | fields
        attributes = [sequence(pkcs("9.3"), set_of(kind)), sequence(pkcs("9.4"), set_of(octets(f["digest"])))]
        attributes += [sequence(pkcs("9.5"), set_of(f["signed_at"]))] if f["signed_at"] else []
        attributes = set_of(*attributes, f["attribute"])
        signer = sequence(integer(3), value(0x80, f["key"].id), f["hash"], b"\xa0" + attributes[1:], f["cms_algorithm"],
                          octets(f.get("cms_signer", f["key"]).sign(attributes)))
        wrap = f["wrap"]
        content = wrap(0x24, octets(content[:5]), octets(content[5:])) if f["pieces"] else octets(content)
        data = wrap(0x30, integer(3), set_of(f["hash"]), wrap(0x30, kind, wrap(0xA0, content)),
                    wrap(0xA0, self.certificate(**f)), f.get("wrap_signers", value)(0x31, signer))
        return wrap(0x30, pkcs("7.2"), wrap(0xA0, data)) + f["trailer"]

    def crl(self, **fields):
        f = dict(algorithm=WITH_RSA, issuer=name(self.label), start=short_time(-3600), end=short_time(DAY),
                 entries=b"", aki=sequence(value(0x80, self.key.id)), number=integer(1)) | fields
        return self.sign(f, integer(1), f["algorithm"], f["issuer"], f["start"], f["end"], f["entries"],
                         value(0xA0, extensions(f, [])))

    def publish(self, crl={}, **fields):
        self.files["ca.crl"] = self.crl(**crl)
        f = dict(manifest_number=1, this=long_time(-3600), next=long_time(DAY), stated_version=b"", extra={}, unwritten={},
                 start=short_time(-3600), end=short_time(DAY), ip=sequence(sequence(octets(b"\0\1"), NULL)),
                 asn=sequence(value(0xA0, NULL))) | fields
        self.files |= f["extra"]
        listed = (self.files | f["unwritten"]).items()
        entries = [sequence(value(0x16, file.encode()), bit_string(hashlib.sha256(data).digest())) for file, data in listed]
        content = sequence(f["stated_version"], integer(f["manifest_number"]), f["this"], f["next"], SHA256, sequence(*entries))
        self.files["ca.mft"] = self.signed_object("ca.mft", 26, content, **f)
        for file, data in self.files.items():
            write(self.uri + file, data)


def write(uri, data):
    path = os.path.join("rsync", uri.removeprefix("rsync://"))
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "wb") as file:
        file.write(data)


def of_signed_things(ca):
    return {
        "plain": {},
        "issuer in UTF8String": dict(issuer=name(ca.label, 0x0C)),
        "issuer in capitals": dict(issuer=name(ca.label.upper())),
        "issuer with a trailing space": dict(issuer=name(ca.label + " ")),
        "another issuer": dict(issuer=name("another")),
        "GeneralizedTime before 2050": dict(start=long_time(-DAY)),
        "algorithm without NULL": dict(algorithm=sequence(pkcs("1.11"))),
        "signed by another key": dict(signer=OTHER_KEY),
        "not yet valid": dict(start=short_time(3600)),
        "expired": dict(start=short_time(-DAY), end=short_time(-600)),
        "no AKI": dict(aki=None),
        "wrong AKI": dict(aki=sequence(value(0x80, OTHER_KEY.id))),
        "critical AKI": dict(toggle="aki"),
        "unknown extension": dict(unknown=NULL),
        "unknown critical extension": dict(unknown=NULL, toggle="unknown"),
    }


def of_certificates(ca):
    points = lambda *names: sequence(sequence(value(0xA0, value(0xA0, *map(location, names)))))
    return of_signed_things(ca) | {
        "serial 0": dict(serial=0),
        "negative serial": dict(serial=-5),
        "serial of 21 octets": dict(serial=1 << 164),
        "version 2": dict(version=1),
        "SKI that is not the key's hash": dict(ski=octets(bytes(20))),
        "critical SKI": dict(toggle="ski"),
        "key usage not critical": dict(toggle="usage"),
        "no key usage": dict(usage=None),
        "policy not critical": dict(toggle="policy"),
        "no policy": dict(policy=None),
        "another policy": dict(policy=sequence(sequence(identifier("1.3.6.1.4.1.32473.2")))),
        "CPS qualifier": dict(policy=sequence(sequence(POLICY, sequence(sequence(
            identifier("1.3.6.1.5.5.7.2.1"), value(0x16, b"https://example.net/cps")))))),
        "addresses not critical": dict(toggle="ip"),
        "no AIA": dict(aia=None),
        "two AIA locations": dict(aia=sequence(access(2, ca.own_uri), access(2, "https://example.net/a.cer"))),
        "AIA of another file": dict(aia=sequence(access(2, BASE + "/other.cer"))),
        "no CRL distribution point": dict(crldp=None),
        "CRL also by HTTPS": dict(crldp=points(ca.uri + "ca.crl", "https://example.net/ca.crl")),
        "another CRL": dict(crldp=points(ca.uri + "other.crl")),
        "critical SIA": dict(toggle="sia"),
    }


def of_holders(ca):
    return of_certificates(ca) | {
        "adjacent blocks": dict(ip=ipv4(bit_string(b"\x0a\0"), BLOCK)),
        "blocks out of order": dict(ip=ipv4(bit_string(b"\x0a\5"), BLOCK)),
        "prefix as a range": dict(ip=ipv4(sequence(BLOCK, value(3, b"\1\x0a\0")))),
        "more than its issuer has": dict(ip=ipv4(BLOCK, bit_string(b"\x0c"))),
        "other addresses": dict(ip=ipv4(bit_string(b"\x0a\5"))),
        "inherited addresses": dict(ip=sequence(sequence(octets(b"\0\1"), NULL))),
    }


def of_wrappings(ca):
    return {
        "indefinite lengths": dict(wrap=endless),
        "indefinite lengths and content in pieces": dict(wrap=endless, pieces=True),
        "indefinite length of its signers": dict(wrap_signers=endless),
        "lengths not in the shortest form": dict(wrap=padded),
        "bytes after its end": dict(trailer=bytes(4)),
        "no signing time": dict(signed_at=None),
        "binary signing time": dict(attribute=sequence(pkcs("9.16.2.46"), set_of(integer(START)))),
        "unknown signed attribute": dict(attribute=sequence(identifier("1.3.6.1.4.1.32473.3"), set_of(NULL))),
        "sha256WithRSAEncryption": dict(cms_algorithm=WITH_RSA),
        "digest algorithm with NULL": dict(hash=sequence(SHA256, NULL)),
        "wrong digest": dict(digest=bytes(32)),
        "content signed by another key": dict(cms_signer=OTHER_KEY),
        "subject in UTF8String": dict(subject=name("ee", 0x0C)),
        "subject with an organisation": dict(subject=name("ee", more=[("2.5.4.10", "Example")])),
        "certificate of a CA": dict(basic=sequence(value(1, b"\xff"))),
        "no SIA": dict(sia=None),
        "SIA of another file": dict(sia=sequence(access(11, ca.uri + "other.roa"))),
        "key of 1,024 bits": dict(key=SMALL_KEY),
        "exponent 3": dict(key=ODD_KEY),
    }


def of_roas(ca):
    entry = lambda *parts: ipv4(sequence(*parts))
    return of_holders(ca) | of_wrappings(ca) | {
        "revoked": dict(serial=7),
        "AS resources": dict(asn=asns(5)),
        "version 0 stated": dict(stated_version=value(0xA0, integer(0))),
        "version 1": dict(stated_version=value(0xA0, integer(1))),
        "max length equal to the length": dict(families=entry(BLOCK, integer(16))),
        "max length below the length": dict(families=entry(BLOCK, integer(15))),
        "max length 33": dict(families=entry(BLOCK, integer(33))),
        "prefix twice": dict(families=ipv4(sequence(BLOCK), sequence(BLOCK))),
        "prefixes out of order": dict(families=ipv4(sequence(bit_string(b"\x0a\1\1")), sequence(BLOCK))),
        "family twice": dict(families=sequence(*[sequence(octets(b"\0\1"), sequence(sequence(BLOCK)))] * 2)),
        "empty family": dict(families=sequence(sequence(octets(b"\0\1"), sequence(sequence(BLOCK))),
                                               sequence(octets(b"\0\2"), sequence()))),
        "family with a SAFI": dict(families=sequence(sequence(octets(b"\0\1\1"), sequence(sequence(BLOCK))))),
    }


def of_aspas(ca):
    return of_certificates(ca) | of_wrappings(ca) | {
        "revoked": dict(serial=7),
        "another AS": dict(asn=asns(64497)),
        "more AS numbers": dict(asn=asns(64496, 64500)),
        "inherited AS numbers": dict(asn=sequence(value(0xA0, NULL))),
        "addresses": dict(ip=ipv4(BLOCK)),
        "customer among the providers": dict(providers=[64496, 64510]),
        "providers out of order": dict(providers=[64511, 64510]),
        "provider twice": dict(providers=[64510, 64510]),
        "no provider": dict(providers=[]),
    }


def add_aspas(ca, **fields):
    """Debian's rpki-client reads only version 0, so each ASPA is written in both versions."""
    f = dict(asn=asns(64496), providers=[64510]) | fields
    providers = list(map(integer, f["providers"]))
    contents = {"new.asa": sequence(value(0xA0, integer(1)), integer(64496), sequence(*providers)),
                "old.asa": sequence(integer(64496), sequence(*map(sequence, providers)))}
    for file, content in contents.items():
        ca.files[file] = ca.signed_object(file, 49, content, **f)


def of_manifests(ca):
    return of_signed_things(ca) | of_wrappings(ca) | {
        "revoked": dict(serial=7),
        "stale": dict(next=long_time(-600)),
        "premature": dict(this=long_time(3600)),
        "times in UTCTime": dict(this=short_time(-3600)),
        "certificate that lasts longer": dict(start=short_time(-DAY), end=short_time(30 * DAY)),
        "number 0": dict(manifest_number=0),
        "negative number": dict(manifest_number=-1),
        "number of 21 octets": dict(manifest_number=1 << 164),
        "version 0 stated": dict(stated_version=value(0xA0, integer(0))),
        "explicit addresses": dict(ip=ipv4(BLOCK)),
        "no AS resources": dict(asn=None),
        "file of an unknown type": dict(extra={"new.xyz": bytes(200)}),
        "file name with two dots": dict(extra={"a.b.gbr": bytes(200)}),
        "malformed object": dict(extra={"bad.roa": bytes(200)}),
        "missing file": dict(unwritten={"gone.roa": bytes(200)}),
        "wrong hash": dict(extra={"b.roa": bytes(200)}, unwritten={"b.roa": bytes(201)}),
    }


def of_crls(ca):
    entry = lambda *parts: dict(entries=sequence(sequence(*parts)))
    reason = sequence(sequence(identifier("2.5.29.21"), octets(value(10, b"\1"))))
    return of_signed_things(ca) | {
        "no number": dict(number=None),
        "critical number": dict(toggle="number"),
        "empty list": dict(entries=sequence()),
        "entry with serial 0": entry(integer(0), short_time(-60)),
        "entry with a reason": entry(integer(8), short_time(-60), reason),
        "entry in GeneralizedTime": entry(integer(8), long_time(-60)),
        "entry from the future": entry(integer(8), short_time(3600)),
    }


def of_cas(parent, ca):
    return of_holders(parent) | {
        "revoked": dict(serial=7),
        "subject in UTF8String": dict(subject=name(ca.label, 0x0C)),
        "basic constraints not critical": dict(toggle="basic"),
        "path length": dict(basic=sequence(value(1, b"\xff"), integer(3))),
        "adjacent AS numbers": dict(asn=asns(5, 6)),
        "repository without a slash": dict(sia=sequence(access(5, ca.uri[:-1]), access(10, ca.uri + "ca.mft"))),
        "unknown SIA method": dict(sia=sequence(access(5, ca.uri), access(10, ca.uri + "ca.mft"), access(99, BASE))),
    }


SMALL_KEY, ODD_KEY = Key(bits=1024), Key(exponent=3)
REVOKED = dict(entries=sequence(sequence(integer(7), short_time(-60))))
KINDS = {"CA": lambda ca: of_cas(Ca("ta"), ca), "CRL": of_crls, "manifest": of_manifests, "ROA": of_roas, "ASPA": of_aspas}
cases = [(kind, case) for kind, deviations in KINDS.items() for case in deviations(Ca("ta"))]
home = os.path.abspath(sys.argv[1])
for number, (kind, case) in enumerate(cases):
    os.mkdir(f"{home}/{number}")
    os.chdir(f"{home}/{number}")
    anchor = Ca("ta")
    ca = Ca("ca", anchor)
    chosen = lambda wanted: KINDS[kind](ca)[case] if kind == wanted else {}
    roa = dict(ip=ipv4(BLOCK), families=ipv4(sequence(BLOCK)), stated_version=b"") | chosen("ROA")
    ca.files["a.roa"] = ca.signed_object("a.roa", 24, sequence(roa["stated_version"], integer(64496), roa["families"]), **roa)
    if kind == "ASPA":
        add_aspas(ca, **chosen("ASPA"))
    ca.publish(REVOKED | chosen("CRL"), **chosen("manifest"))
    anchor.files["ca.cer"] = anchor.certify(ca, **chosen("CA"))
    anchor.publish(REVOKED)
    write(anchor.own_uri, anchor.certify(anchor, aki=None, crldp=None, aia=None))
    with open("ta.tal", "w") as tal:
        tal.write(f"{anchor.own_uri}\n\n{base64.b64encode(anchor.key.info).decode()}\n")
    print(number, f"{kind}: {case}")
