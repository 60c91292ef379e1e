//! The text of the profile.

use std::path::PathBuf;

use crate::Request;
use crate::fit::Figures;

const POINTS_A_LINE: usize = 5;

/// A file's name must not end its comment.
fn comment(text: &str) -> String {
    format!("# {}\n", text.replace(char::is_control, " "))
}

fn sources(of: &str, paths: &[PathBuf]) -> Option<String> {
    let first = paths.first()?.display();
    Some(comment(&match paths.len() {
        1 => format!("{of} {first}"),
        count => format!("{of} {first} and {} more", count - 1),
    }))
}

fn points(key: &str, points: &[[f64; 2]]) -> String {
    let line = |points: &[[f64; 2]]| {
        Vec::from_iter(points.iter().map(|[x, y]| format!("[{x}, {y}]"))).join(", ")
    };
    match &Vec::from_iter(points.chunks(POINTS_A_LINE).map(line))[..] {
        [] => String::new(),
        [only] => format!("{key} = [{only}]\n"),
        lines => format!("{key} = [\n  {},\n]\n", lines.join(",\n  ")),
    }
}

fn keys(latency_key: &str, figures: &Figures) -> String {
    let mut text = format!("{latency_key} = \"{}ns\"\n", figures.latency);
    for (way, bytes) in ["read", "write"]
        .iter()
        .zip(figures.bandwidths.into_iter().flatten())
    {
        text += &format!(
            "{way}_bandwidth = \"{}GB/s\"\n",
            (bytes / 1e7).round() / 1e2
        );
    }
    text += &points("mixed_peaks", &figures.mixed_peaks);
    for (key, curve) in [
        ("load_curve", &figures.load_curve),
        ("mixed_load_curve", &figures.mixed_load_curve),
    ] {
        text += &points(key, curve.as_deref().unwrap_or_default());
    }
    text
}

/// With a tier it is the profile `cxl` on other memories. The flag says that the tier is another socket.
pub fn profile(
    request: &Request,
    dram: Option<&Figures>,
    tier: Option<(&Figures, bool)>,
    notes: &[String],
) -> String {
    let mut text = String::new();
    text.extend(sources("Imported from", &request.dram));
    text.extend(sources("The tier is imported from", &request.far));
    text.extend(notes.iter().map(|note| comment(&format!("Note: {note}"))));
    text += "format = 1\n\n[dram]\n";
    text.extend(
        tier.map(|_| "capacity = \"1MiB\" # first touches fill this much, then the tier\n"),
    );
    text.extend(dram.map(|dram| keys("latency", dram)));
    if let Some((tier, is_socket)) = tier {
        text += "\n[tracker]\nperiod = \"5s\"\n\n[[tier]]\nname = \"far\"\nkind = \"cxl\"\n";
        text.extend(is_socket.then_some("preset = \"remote-socket\"\n"));
        text += &keys("read_latency", tier);
    }
    text
}
