//! Made-up RPKI trees, laid out as `NAME.tal` and `rsync/<host>/<path>`. The benchmark includes
//! this file too.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use bcder::Mode;
use bcder::encode::Values;
use bytes::Bytes;
use ipnet::IpNet;
use openssl::bn::{BigNum, BigNumContext};
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use rayon::prelude::*;
use rcgen::PublicKeyData;
use rpki::crypto::signer::KeyError;
use rpki::crypto::{
    DigestAlgorithm, PublicKey, PublicKeyFormat, Signature, SignatureAlgorithm, Signer,
    SigningError,
};
use rpki::repository::aspa::AspaBuilder;
use rpki::repository::cert::{ExtendedKeyUsage, KeyUsage, Overclaim, TbsCert};
use rpki::repository::crl::{CrlEntry, TbsCertList};
use rpki::repository::manifest::{FileAndHash, ManifestContent};
use rpki::repository::resources::{Asn, IpResources};
use rpki::repository::roa::RoaBuilder;
use rpki::repository::sigobj::{SignedObject, SignedObjectBuilder};
use rpki::repository::x509::{Serial, Time, Validity};
use rpki::uri;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
const PLACE: &str = "rpki.example/repo";
/// The key of all signed objects.
const OBJECT_KEY: usize = 40;
const EXPONENT: u32 = 65_537;

/// In seconds from the moment that this process first asked for the time.
pub type Period = Range<i64>;

pub fn unix(offset: i64) -> u64 {
    static START: LazyLock<u64> =
        LazyLock::new(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs());
    START.saturating_add_signed(offset)
}

fn time(offset: i64) -> Time {
    (UNIX_EPOCH + Duration::from_secs(unix(offset))).into()
}

fn validity(period: &Period) -> Validity {
    Validity::new(time(period.start), time(period.end))
}

/// A prime takes as long to find as dozens of signatures, so each key is another pair of a few.
struct Pool;

fn prime(place: usize) -> &'static BigNum {
    static PRIMES: [OnceLock<BigNum>; 1000] = [const { OnceLock::new() }; 1000];
    let generate = || {
        let mut prime = BigNum::new().unwrap();
        prime.generate_prime(1024, false, None, None).unwrap();
        prime
    };
    let fits = |prime: &BigNum| prime.mod_word(EXPONENT).unwrap() != 1;
    PRIMES[place].get_or_init(|| std::iter::repeat_with(generate).find(fits).unwrap())
}

fn combine(key: usize) -> Result<Rsa<Private>, openssl::error::ErrorStack> {
    let higher = (8 * key + 1).isqrt().div_ceil(2);
    let [p, q] = [higher, key - higher * (higher - 1) / 2].map(prime);
    let [one, e] = [BigNum::from_u32(1)?, BigNum::from_u32(EXPONENT)?];
    let [mut d, mut q_inverse] = [BigNum::new()?, BigNum::new()?];
    let mut context = BigNumContext::new()?;
    d.mod_inverse(&e, &(&(p - &one) * &(q - &one)), &mut context)?;
    q_inverse.mod_inverse(q, p, &mut context)?;
    let [d_p, d_q] = [p, q].map(|prime| &d % &(prime - &one));
    Rsa::from_private_components(
        p * q,
        e,
        d,
        (**p).to_owned()?,
        (**q).to_owned()?,
        d_p,
        d_q,
        q_inverse,
    )
}

type KeyPair = Arc<(PKey<Private>, PublicKey)>;

fn pooled(key: usize) -> KeyPair {
    static POOL: Mutex<BTreeMap<usize, KeyPair>> = Mutex::new(BTreeMap::new());
    if let Some(pair) = POOL.lock().unwrap().get(&key) {
        return pair.clone();
    }
    let private = PKey::from_rsa(combine(key).unwrap()).unwrap();
    let public = PublicKey::decode(&private.public_key_to_der().unwrap()[..]).unwrap();
    POOL.lock().unwrap().entry(key).or_insert(Arc::new((private, public))).clone()
}

impl Signer for Pool {
    type KeyId = usize;
    type Error = io::Error;

    fn create_key(&self, _: PublicKeyFormat) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn get_key_info(&self, key: &usize) -> Result<PublicKey, KeyError<io::Error>> {
        Ok(pooled(*key).1.clone())
    }

    fn destroy_key(&self, _: &usize) -> Result<(), KeyError<io::Error>> {
        Ok(())
    }

    fn sign<A: SignatureAlgorithm, D: AsRef<[u8]> + ?Sized>(
        &self,
        key: &usize,
        algorithm: A,
        data: &D,
    ) -> Result<Signature<A>, SigningError<io::Error>> {
        let pair = pooled(*key);
        let mut signer = openssl::sign::Signer::new(MessageDigest::sha256(), &pair.0).unwrap();
        Ok(Signature::new(algorithm, signer.sign_oneshot_to_vec(data.as_ref()).unwrap().into()))
    }

    fn sign_one_off<A: SignatureAlgorithm, D: AsRef<[u8]> + ?Sized>(
        &self,
        algorithm: A,
        data: &D,
    ) -> io::Result<(Signature<A>, PublicKey)> {
        Ok((self.sign(&OBJECT_KEY, algorithm, data).unwrap(), pooled(OBJECT_KEY).1.clone()))
    }

    fn rand(&self, target: &mut [u8]) -> io::Result<()> {
        Ok(openssl::rand::rand_bytes(target)?)
    }
}

/// A CA that signs whatever it is told to, right or wrong.
#[derive(Clone)]
pub struct Ca {
    pub name: String,
    /// Its place in the pool.
    pub key: usize,
    /// What its certificate claims: blocks, or `inherit`.
    pub ipv4: String,
    pub asns: String,
    /// The directory that its certificate names.
    pub repository: uri::Rsync,
    /// The host and module that it publishes in.
    pub place: String,
    pub notify: Option<uri::Https>,
    /// Of the certificates and objects that it issues from now on.
    pub issuing: Period,
    pub manifest: Period,
    pub crl: Period,
    /// Of the last manifest.
    pub number: u64,
    pub files: BTreeMap<String, Bytes>,
    /// By file name.
    pub revoked: Vec<&'static str>,
}

impl Ca {
    pub fn new(name: &str, key: usize) -> Ca {
        Ca {
            name: name.into(),
            key,
            ipv4: "10.0.0.0/8".into(),
            asns: "AS64496-AS64511".into(),
            repository: format!("rsync://{PLACE}/{name}/").parse().unwrap(),
            place: PLACE.into(),
            notify: None,
            issuing: -DAY..365 * DAY,
            manifest: -HOUR..7 * DAY,
            crl: -HOUR..7 * DAY,
            number: 0,
            files: BTreeMap::new(),
            revoked: vec![],
        }
    }

    /// The same CA, in another module and on an RRDP server.
    pub fn at(self, place: &str, notify: &str) -> Ca {
        let ca = Ca { place: place.into(), notify: notify.parse().ok(), ..self };
        Ca { repository: ca.uri(""), ..ca }
    }

    pub fn uri(&self, file: &str) -> uri::Rsync {
        format!("rsync://{}/{}/{file}", self.place, self.name).parse().unwrap()
    }

    pub fn path(&self, tree: &Path, file: &str) -> PathBuf {
        tree.join("rsync").join(&self.place).join(&self.name).join(file)
    }

    /// Writes a self-signed certificate, and the TAL for it.
    pub fn anchor(&self, tree: &Path) {
        self.write(tree, "self.cer", &self.self_signed());
        fs::write(tree.join(format!("{}.tal", self.name)), self.tal(self.uri("self.cer").as_str()))
            .unwrap();
    }

    pub fn self_signed(&self) -> Bytes {
        let cert = self.ca_certificate("self.cer", self).into_cert(&Pool, &self.key).unwrap();
        cert.to_captured().into_bytes()
    }

    pub fn public_key(&self) -> Bytes {
        pooled(self.key).1.to_info_bytes()
    }

    pub fn tal(&self, certificate: &str) -> String {
        format!("{certificate}\n\n{}\n", BASE64_STANDARD.encode(self.public_key()))
    }

    pub fn certify(&mut self, file: &str, child: &Ca) {
        self.files.insert(file.into(), self.issue(self.ca_certificate(file, child)));
    }

    /// `prefixes` are separated by spaces.
    pub fn roa(&mut self, file: &str, asn: u32, prefixes: &str) {
        let mut roa = RoaBuilder::new(asn.into());
        for prefix in prefixes.split(' ').map(|prefix| prefix.parse::<IpNet>().unwrap()) {
            roa.push_addr(prefix.addr(), prefix.prefix_len(), None);
        }
        let roa = roa.finalize(self.object(file, &self.issuing), &Pool, &self.key).unwrap();
        self.files.insert(file.into(), roa.to_captured().into_bytes());
    }

    /// A ROA with the content of `model`, whose own certificate holds only `held`.
    pub fn roa_within(&mut self, file: &str, model: &str, held: &str) {
        let model = SignedObject::decode(self.files[model].clone(), true).unwrap();
        let mut object = self.object(file, &self.issuing);
        object.set_v4_resources(IpResources::blocks(held.parse().unwrap()));
        let roa = object.finalize(
            model.content_type().clone(),
            model.content().to_bytes(),
            &Pool,
            &self.key,
        );
        self.files
            .insert(file.into(), roa.unwrap().encode_ref().to_captured(Mode::Der).into_bytes());
    }

    /// A signed object of any type, whose certificate inherits all resources.
    pub fn sign(&mut self, file: &str, content_type: &'static [u8], content: Vec<u8>) {
        let mut object = self.object(file, &self.issuing);
        object.set_v4_resources_inherit();
        object.set_as_resources_inherit();
        let object =
            object.finalize(bcder::Oid(content_type.into()), content.into(), &Pool, &self.key);
        self.files
            .insert(file.into(), object.unwrap().encode_ref().to_captured(Mode::Der).into_bytes());
    }

    pub fn aspa(&mut self, file: &str, customer: u32, providers: &[u32]) {
        let providers: Vec<_> = providers.iter().copied().map(Asn::from).collect();
        let aspa = AspaBuilder::new(customer.into(), providers).unwrap();
        let aspa = aspa.finalize(self.object(file, &self.issuing), &Pool, &self.key).unwrap();
        self.files.insert(file.into(), aspa.to_captured().into_bytes());
    }

    /// Gives the router's new key.
    pub fn router(&mut self, file: &str, asns: &str) -> PublicKey {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
            .unwrap()
            .subject_public_key_info();
        let key = PublicKey::decode(&key[..]).unwrap();
        let mut cert = self.certificate(file, key.clone(), KeyUsage::Ee);
        cert.set_extended_key_usage(Some(ExtendedKeyUsage::create_router()));
        cert.set_as_resources(asns.parse().unwrap());
        self.files.insert(file.into(), self.issue(cert));
        key
    }

    /// Writes its files, with a new `ca.crl` and `ca.mft`.
    pub fn publish(&mut self, tree: &Path) {
        for (uri, file) in self.issue_manifest() {
            self.write(tree, uri.rsplit('/').next().unwrap(), &file);
        }
    }

    /// Gives all its files by URI, with a new `ca.crl` and `ca.mft`.
    pub fn issue_manifest(&mut self) -> BTreeMap<String, Bytes> {
        self.number += 1;
        let (key, start) = (&pooled(self.key).1, time(self.crl.start));
        let revoked: Vec<_> =
            self.revoked.iter().map(|file| CrlEntry::new(self.serial(file), start)).collect();
        let (name, id, end) = (key.to_subject_name(), key.key_identifier(), time(self.crl.end));
        let crl =
            TbsCertList::new(Default::default(), name, start, end, revoked, id, self.number.into());
        self.files.insert(
            "ca.crl".into(),
            crl.into_crl(&Pool, &self.key).unwrap().to_captured().into_bytes(),
        );

        let sha = DigestAlgorithm::default();
        let listed = self.files.iter().map(|(name, file)| FileAndHash::new(name, sha.digest(file)));
        let (start, end) = (time(self.manifest.start), time(self.manifest.end));
        let manifest = ManifestContent::new(self.number.into(), start, end, sha, listed);
        let manifest =
            manifest.into_manifest(self.object("ca.mft", &(-DAY..365 * DAY)), &Pool, &self.key);
        let files = self.files.iter().map(|(name, file)| (&**name, file.clone()));
        let files = files.chain([("ca.mft", manifest.unwrap().to_captured().into_bytes())]);
        files.map(|(name, file)| (self.uri(name).to_string(), file)).collect()
    }

    fn write(&self, tree: &Path, file: &str, content: &[u8]) {
        fs::create_dir_all(self.path(tree, "")).unwrap();
        fs::write(self.path(tree, file), content).unwrap();
    }

    fn serial(&self, file: &str) -> Serial {
        let mut hasher = DefaultHasher::new();
        (&self.name, file).hash(&mut hasher);
        hasher.finish().into()
    }

    fn object(&self, file: &str, period: &Period) -> SignedObjectBuilder {
        let [crl, issuer, object] = ["ca.crl", "self.cer", file].map(|file| self.uri(file));
        let mut object =
            SignedObjectBuilder::new(self.serial(file), validity(period), crl, issuer, object);
        object.set_signing_time(time(-DAY));
        object
    }

    fn certificate(&self, file: &str, key: PublicKey, usage: KeyUsage) -> TbsCert {
        let issuer = pooled(self.key).1.to_subject_name();
        TbsCert::new(
            self.serial(file),
            issuer,
            validity(&self.issuing),
            None,
            key,
            usage,
            Overclaim::Refuse,
        )
    }

    fn ca_certificate(&self, file: &str, subject: &Ca) -> TbsCert {
        let mut cert = self.certificate(file, pooled(subject.key).1.clone(), KeyUsage::Ca);
        cert.set_basic_ca(Some(true));
        cert.set_ca_repository(Some(subject.repository.clone()));
        cert.set_rpki_manifest(Some(subject.uri("ca.mft")));
        cert.set_rpki_notify(subject.notify.clone());
        cert.set_as_resources(subject.asns.parse().unwrap());
        cert.set_v4_resources(match &*subject.ipv4 {
            "inherit" => IpResources::inherit(),
            blocks => IpResources::blocks(blocks.parse().unwrap()),
        });
        cert
    }

    fn issue(&self, mut cert: TbsCert) -> Bytes {
        cert.set_authority_key_identifier(Some(pooled(self.key).1.key_identifier()));
        cert.set_crl_uri(Some(self.uri("ca.crl")));
        cert.set_ca_issuer(Some(self.uri("self.cer")));
        cert.into_cert(&Pool, &self.key).unwrap().to_captured().into_bytes()
    }
}

/// `ta.tal`, with a registry for every 1,000 ROAs and under it a member for every 10. Each ROA is
/// one VRP.
pub fn large(tree: &Path, roas: u32) {
    let address = |roa: u32| std::net::Ipv4Addr::from((1 << 24) + (roa << 8));
    let holder = |name: String, key, roas: &Range<u32>| {
        let last = std::net::Ipv4Addr::from(address(roas.end).to_bits() - 1);
        Ca { ipv4: format!("{}-{last}", address(roas.start)), ..Ca::new(&name, key) }
    };
    let split = |all: Range<u32>, size: u32| -> Vec<_> {
        all.clone().step_by(size as usize).map(|first| first..all.end.min(first + size)).collect()
    };
    let finish = |mut ca: Ca, children: Vec<Ca>| {
        children.iter().for_each(|child| ca.certify(&format!("{}.cer", child.name), child));
        ca.publish(tree);
        ca.files.clear();
        ca
    };
    let member = |roas: Range<u32>| {
        let mut ca = holder(format!("member{}", roas.start), 2, &roas);
        roas.for_each(|n| ca.roa(&format!("{n}.roa"), 1 + n / 10, &format!("{}/24", address(n))));
        finish(ca, vec![])
    };
    let registry = |roas: Range<u32>| {
        let ca = holder(format!("registry{}", roas.start), 1, &roas);
        finish(ca, split(roas, 10).into_par_iter().map(member).collect())
    };
    let registries = split(0..roas, 1000).into_par_iter().map(registry).collect();
    finish(holder("ta".into(), 0, &(0..roas)), registries).anchor(tree);
}
