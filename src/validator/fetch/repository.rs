use std::fmt;

use rpki::uri;

/// What is brought up to date in one transfer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Repository {
    Mirror,
    /// By its notification URI.
    Rrdp(uri::Https),
    /// By its module's URI.
    Rsync(String),
}

impl fmt::Display for Repository {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Repository::Mirror => "the mirror",
            Repository::Rrdp(notify) => notify.as_str(),
            Repository::Rsync(module) => module,
        })
    }
}
