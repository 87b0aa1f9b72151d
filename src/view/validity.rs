//! The question and the answer of a lookup. The JSON is Routinator's, with more members.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::changes::{RecordJson, Story};
use crate::payload::{Announcement, Asn, Fit, RouteOrigin, Timestamp, Validity};
use crate::rtr::Serial;
use crate::slurm::Citation;

/// The routes in one request. In their longest spelling they still fit a request's head.
pub const MAX_ROUTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    /// Without one there is no verdict, only the covering VRPs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin_asn: Option<Quoted<Asn>>,
    pub prefix: IpNet,
}

impl Route {
    pub fn new(prefix: IpNet, origin: Option<Asn>) -> Route {
        Route { origin_asn: origin.map(Quoted), prefix }
    }

    pub fn announcement(&self) -> Option<Announcement> {
        Some(Announcement { prefix: self.prefix, origin: RouteOrigin::As(self.origin()?) })
    }

    pub fn origin(&self) -> Option<Asn> {
        self.origin_asn.map(|asn| asn.0)
    }
}

/// How much to tell, and in which of the two shapes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Question {
    One(Route),
    Many { routes: Vec<Route>, is_brief: bool },
}

impl Question {
    /// The route, if there is one only and all is to be told of it.
    pub fn sole_route(&self) -> Option<Route> {
        match self {
            Question::One(route) => Some(*route),
            Question::Many { routes, is_brief } => {
                routes.first().copied().filter(|_| routes.len() == 1 && !is_brief)
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct One {
    pub validated_route: RouteValidity,
    #[serde(flatten)]
    pub basis: Basis,
}

#[derive(Serialize, Deserialize)]
pub struct Many<T = RouteValidity> {
    /// For the first routes that were asked, at least one of them.
    pub validated_routes: Vec<T>,
    #[serde(flatten)]
    pub basis: Basis,
}

/// The table that was consulted.
#[derive(Clone, Serialize, Deserialize)]
pub struct Basis {
    #[serde(rename = "generatedTime")]
    pub generated: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub view: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<Serial>,
}

#[derive(Serialize, Deserialize)]
pub struct RouteValidity {
    pub route: Route,
    pub validity: Finding,
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<Validity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Fit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(rename = "VRPs", skip_serializing_if = "Option::is_none")]
    pub vrps: Option<CoveringVrps>,
    /// Only if it is asked for, and the view has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<Story>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct CoveringVrps {
    pub matched: Vec<CoveringVrp>,
    pub unmatched_as: Vec<CoveringVrp>,
    pub unmatched_length: Vec<CoveringVrp>,
    /// In place of the three above, for a route without an origin.
    pub covering: Vec<CoveringVrp>,
    /// Those that a source has and the table has not.
    pub removed: Vec<CoveringVrp>,
    /// Those within the route's prefix, if only one route is asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_specific: Vec<CoveringVrp>,
    /// How many more the lists had no room for.
    pub omitted: usize,
}

/// The records of an AS, or around a prefix.
#[derive(Serialize, Deserialize)]
pub struct RecordList {
    pub vrps: Vec<CoveringVrp>,
    /// Router keys, and the ASPAs that name the AS as the customer or as a provider.
    pub others: Vec<RecordJson>,
    /// How many more VRPs the list had no room for.
    pub omitted: usize,
    #[serde(flatten)]
    pub basis: Basis,
}

/// A covering VRP and its story.
#[derive(Serialize, Deserialize)]
pub struct CoveringVrp {
    pub asn: Quoted<Asn>,
    pub prefix: IpNet,
    pub max_length: Quoted<u8>,
    pub sources: Vec<VrpSource>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub asserted_by: Vec<Citation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filtered_by: Vec<Citation>,
    /// Only for one that was removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub would_match: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub struct VrpSource {
    pub source: String,
    pub ta: Option<String>,
    pub expires: Option<Timestamp>,
    pub expired: bool,
    /// The URIs of the ROAs, where vrpd validates and only one route is asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roas: Vec<String>,
}

/// A value that JSON holds as a string.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quoted<T>(pub T);

impl<T: fmt::Display> Serialize for Quoted<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Quoted<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Quoted).map_err(serde::de::Error::custom)
    }
}
