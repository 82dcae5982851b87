//! Pauses between attempts.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(20);
/// Short enough that a change made just as etcd returns is still confirmed.
pub const LONGEST: Duration = Duration::from_secs(1);

/// Each pause is up to twice the last, and partly random, so that a realm's machines do not all return at once.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub async fn wait(&mut self) {
        self.0 = (2 * self.0).clamp(FIRST, LONGEST);
        tokio::time::sleep(self.0.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}
