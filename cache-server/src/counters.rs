use std::sync::atomic::{AtomicU64, Ordering};

use hyper::StatusCode;

/// What the server has done.
#[derive(Default)]
pub struct Counters {
    /// By the first digit of the status, from 2 to 5.
    answers: [AtomicU64; 4],
    pub sent_bytes: AtomicU64,
    pub connections: AtomicU64,
    pub dropped_connections: AtomicU64,
}

impl Counters {
    pub fn note_answer(&self, status: StatusCode) {
        self.answers[usize::from(status.as_u16() / 100).clamp(2, 5) - 2]
            .fetch_add(1, Ordering::Relaxed);
    }

    /// The figures in Prometheus's text format.
    pub fn render(&self) -> String {
        let metric = |name: &str, help: &str, samples: &[(String, &AtomicU64)]| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let name = format!("narfs_http_{name}");
            let mut text = format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            for (labels, value) in samples {
                text += &format!("{name}{labels} {}\n", value.load(Ordering::Relaxed));
            }
            text
        };
        let by_status =
            (2..).zip(&self.answers).map(|(class, it)| (format!("{{status=\"{class}xx\"}}"), it));
        let one = |value| [(String::new(), value)];
        [
            metric("requests_total", "Requests answered.", &Vec::from_iter(by_status)),
            metric("sent_bytes_total", "Bytes sent to clients.", &one(&self.sent_bytes)),
            metric("connections", "Open connections.", &one(&self.connections)),
            metric(
                "dropped_connections_total",
                "Connections that were closed for being idle or slow.",
                &one(&self.dropped_connections),
            ),
        ]
        .concat()
    }
}
