//! The algorithms that are offered.

/// Lists of names with commas between.
pub struct Algorithms {
    pub key_exchange: &'static str,
    pub ciphers: &'static str,
    pub macs: &'static str,
    pub signatures: &'static str,
}

/// Without the large Diffie-Hellman groups, each of which would stop the loop for 20 to 140 ms
/// before any login.
pub const MODERN: Algorithms = Algorithms {
    key_exchange: "curve25519-sha256,curve25519-sha256@libssh.org,ecdh-sha2-nistp256,ecdh-sha2-nistp384,\
        ecdh-sha2-nistp521,diffie-hellman-group14-sha256",
    ciphers: "aes128-gcm@openssh.com,aes256-gcm@openssh.com,chacha20-poly1305@openssh.com,aes128-ctr,\
        aes192-ctr,aes256-ctr",
    macs: "hmac-sha2-256-etm@openssh.com,hmac-sha2-512-etm@openssh.com,hmac-sha2-256,hmac-sha2-512",
    signatures: "ssh-ed25519,ecdsa-sha2-nistp256,ecdsa-sha2-nistp384,ecdsa-sha2-nistp521,rsa-sha2-512,\
        rsa-sha2-256",
};

/// What old IOS XR and the like need, after all that is better.
pub const LEGACY: Algorithms = Algorithms {
    key_exchange: "diffie-hellman-group-exchange-sha256,diffie-hellman-group-exchange-sha1,\
        diffie-hellman-group14-sha1,diffie-hellman-group1-sha1",
    ciphers: "aes256-cbc,aes192-cbc,aes128-cbc,3des-cbc",
    macs: "hmac-sha1",
    signatures: "ssh-rsa",
};

/// The one prime of group exchange, in the form of moduli(5): group 14 of RFC 3526. Routers would
/// otherwise choose sizes that stop the loop for as long as the large groups do.
pub const MODULI: &str = "20030501000000 2 6 100 2047 2 \
    FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74\
    020BBEA63B139B22514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F1437\
    4FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED\
    EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3DC2007CB8A163BF05\
    98DA48361C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB\
    9ED529077096966D670C354E4ABC9804F1746C08CA18217C32905E462E36CE3B\
    E39E772C180E86039B2783A2EC07A28FB5C55DF06F4C52C9DE2BCBF695581718\
    3995497CEA956AE515D2261898FA051015728E5A8AACAA68FFFFFFFFFFFFFFFF\
    \n";

impl Algorithms {
    pub fn has(&self, name: &str) -> bool {
        let lists = [self.key_exchange, self.ciphers, self.macs, self.signatures];
        lists.iter().flat_map(|list| list.split(',')).any(|own| own == name)
    }
}
