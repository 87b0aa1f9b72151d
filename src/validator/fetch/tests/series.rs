//! Krill's RRDP files, served on loopback. The URIs of their objects name real hosts, and are only
//! looked up.

use base64::prelude::*;

use super::web::Reply;
use super::*;
use crate::validator::tests::unpack;

const ORIGIN: &str = "https://krill-ui-dev.do.nlnetlabs.nl/rrdp";

/// The values of all `uri` attributes, each with the text that follows its tag.
fn named(xml: &str) -> impl Iterator<Item = (&str, &str)> {
    xml.split("uri=\"").skip(1).map(|rest| {
        let (uri, rest) = rest.split_once('"').unwrap();
        (uri, rest.split(['>', '<']).nth(1).unwrap())
    })
}

#[test]
#[ignore = "needs the third-party data"]
fn each_step_of_the_krill_series_gives_the_objects_of_its_snapshot() {
    let (data, rig) = (unpack("krill-rrdp-series"), Rig::new());
    let (web, mut ever) = (rig.web(), HashSet::new());
    for (step, is_new_cache, downloads) in [
        ("rev2656", false, &["2656/snapshot.xml"][..]),
        ("rev2657", false, &["2657/rnd-d/delta.xml"]),
        ("rev2658", false, &["2658/rnd-d/delta.xml"]),
        ("rev2-session-reset", false, &["2/snapshot.xml"]),
        ("empty-snapshot", true, &["1/snapshot.xml"]),
        ("rev2656", true, &["2656/snapshot.xml"]),
        ("rev2658", false, &["2657/rnd-d/delta.xml", "2658/rnd-d/delta.xml"]),
        ("rev2656", true, &["2656/snapshot.xml"]),
        ("rev2658-no-delta", false, &["2658/rnd-sn/snapshot.xml"]),
    ] {
        if is_new_cache {
            fs::remove_dir_all(rig.dir.path().join("cache")).unwrap();
        }
        let dir = data.path().join(format!("rrdp-{step}"));
        let read = |name: &str| fs::read_to_string(dir.join(name)).ok();
        let notification = read("notification.xml").or_else(|| read("notifyerthingy.xml")).unwrap();
        let paths: Vec<_> =
            named(&notification).map(|(uri, _)| uri.strip_prefix(ORIGIN).unwrap()).collect();
        paths
            .iter()
            .for_each(|path| web.set(path, Reply::ok(read(&path[1..]).unwrap_or_default())));
        web.set("/notification.xml", Reply::ok(notification.replace(ORIGIN, &web.url(""))));

        let (fetch, known) = (rig.fetch(), web.served().len());
        let contents = fetch.update(&rrdp_at(&web)).expect(step);
        let asked = asked(&web, known + 1);
        let asked: Vec<_> = asked.iter().map(|path| path[1..].split_once('/').unwrap().1).collect();
        assert_eq!(asked, downloads, "{step}");

        let snapshot = read(&paths[0][1..]).unwrap();
        let decode = |text: &str| {
            BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).unwrap()
        };
        let objects: HashMap<_, _> =
            named(&snapshot).map(|(uri, text)| (uri, decode(text))).collect();
        assert_eq!(objects.is_empty(), step == "empty-snapshot");
        ever.extend(objects.keys().map(|uri| uri.to_string()));
        for uri in &ever {
            let found = contents.read(&uri.parse().unwrap()).ok();
            assert!(found.as_deref() == objects.get(&**uri).map(Vec::as_slice), "{step}: {uri}");
        }
    }
}
