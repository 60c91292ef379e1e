//! What `top` draws.

use std::collections::HashMap;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph, Row, Sparkline, Table, Wrap};
use serde_json::Value;
use tiervm_settings::round_size;
use tiervm_units::PAGE_BYTES;

use super::discovery::command;
use crate::run::table::{or_absent, percent, seconds, size};

/// The youngest age of each bar.
const AGE_BINS: [usize; 7] = [0, 1, 2, 4, 8, 16, 64];
const LONGEST_HISTORY: usize = 500;

pub struct Screen {
    pid: u32,
    /// The name of the VM that is shown; the first if none has it.
    chosen: String,
    stats: Value,
    /// Each VM's seconds and stalled seconds at each refresh.
    stalls: HashMap<String, Vec<(f64, f64)>>,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn bytes(value: &Value) -> String {
    or_absent(value.as_i64(), size)
}

fn share(value: &Value) -> String {
    or_absent(value.as_f64(), percent)
}

/// `part` of `whole` in `width` cells; anything at all gets one.
fn bar(part: u64, whole: u64, width: u16) -> String {
    let cells = (part * u64::from(width))
        .div_ceil(whole.max(1))
        .min(width.into());
    "█".repeat(usize::try_from(cells).unwrap_or_default())
}

impl Screen {
    pub fn new(pid: u32, vm: Option<String>) -> Self {
        Self {
            pid,
            chosen: vm.unwrap_or_default(),
            stats: Value::Null,
            stalls: HashMap::new(),
        }
    }

    pub fn update(&mut self, stats: Value) {
        for vm in stats["vms"].as_array().into_iter().flatten() {
            let history = self.stalls.entry(text(&vm["vm"]).to_owned()).or_default();
            let point = vm["seconds"]
                .as_f64()
                .zip(vm["pressure"]["some_seconds"].as_f64());
            history
                .extend(point.filter(|point| history.last().is_none_or(|last| last.0 < point.0)));
            history.drain(..history.len().saturating_sub(LONGEST_HISTORY));
        }
        self.stats = stats;
    }

    pub fn is_paused(&self) -> bool {
        self.stats["paused"] == true
    }

    pub fn show_next_vm(&mut self) {
        let next = self.vms().get(self.index() + 1).unwrap_or(&Value::Null);
        self.chosen = text(&next["vm"]).to_owned();
    }

    fn vms(&self) -> &[Value] {
        self.stats["vms"].as_array().map_or(&[], Vec::as_slice)
    }

    fn index(&self) -> usize {
        let is_chosen = |vm: &Value| text(&vm["vm"]).eq_ignore_ascii_case(&self.chosen);
        self.vms().iter().position(is_chosen).unwrap_or(0)
    }

    pub fn draw(&self, frame: &mut Frame) {
        let vm = &self.stats["vms"][self.index()];
        let places = vm["tiers"].as_object().map_or(0, serde_json::Map::len) + 1;
        let places = Length(u16::try_from(places).unwrap_or_default() + 3);
        let [heading, tiers, middle, policy, keys] =
            Layout::vertical([Length(5), places, Length(9), Fill(1), Length(1)])
                .areas(frame.area());
        let [ages, pressure] = Layout::horizontal([Fill(1); 2]).areas(middle);
        frame.render_widget(self.heading(vm), heading);
        frame.render_widget(tier_table(vm), tiers);
        frame.render_widget(age_chart(vm, ages.width), ages);
        self.draw_pressure(vm, frame, pressure);
        frame.render_widget(policy_state(vm), policy);
        let next = if self.vms().len() > 1 {
            "   Tab next VM"
        } else {
            ""
        };
        let pause = if self.is_paused() { "resume" } else { "pause" };
        frame.render_widget(format!("q quit   p {pause}{next}").dim(), keys);
    }

    fn heading(&self, vm: &Value) -> Paragraph<'_> {
        let state = match vm["status"].as_str() {
            Some(status) => format!("ended: {status}"),
            None if self.is_paused() => "paused".into(),
            None => "running".into(),
        };
        let time = or_absent(vm["seconds"].as_f64(), seconds);
        let mut title = vec![Span::from(format!("run {}  {time}  {state}  ", self.pid))];
        title.extend(self.vms().iter().map(|other| {
            let tab = Span::from(format!(" {} ", text(&other["vm"])));
            if other["vm"] == vm["vm"] {
                tab.reversed()
            } else {
                tab
            }
        }));
        let mut lines = vec![Line::from(title).bold(), command(vm).dim().into()];
        lines.extend(savings(vm).into_iter().map(Line::from));
        lines.push(Line::from(format!(
            "coverage {} of cold memory   promotions {} of the working set a minute",
            share(&vm["coverage"]),
            share(&vm["promotion_rate"]),
        )));
        Paragraph::new(lines)
    }

    #[expect(clippy::cast_possible_truncation, reason = "a share in millionths")]
    fn draw_pressure(&self, vm: &Value, frame: &mut Frame, area: Rect) {
        let block = Block::bordered().title("Pressure (some), share of time");
        let [averages, scale, chart] =
            Layout::vertical([Length(1), Length(1), Fill(1)]).areas(block.inner(area));
        frame.render_widget(block, area);
        let average = |index: usize| {
            or_absent(vm["pressure"]["some_averages"][index].as_f64(), |value| {
                format!("{value:.2}%")
            })
        };
        let line = format!(
            "10s {}  60s {}  300s {}",
            average(0),
            average(1),
            average(2)
        );
        frame.render_widget(Line::from(line), averages);

        let history = self
            .stalls
            .get(text(&vm["vm"]))
            .map_or(&[][..], Vec::as_slice);
        let shown = &history[history.len().saturating_sub(usize::from(chart.width) + 1)..];
        let shares = shown
            .windows(2)
            .map(|pair| (pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0));
        let highest = or_absent(shares.clone().reduce(f64::max), percent);
        frame.render_widget(format!("lately, up to {highest}").dim(), scale);
        let millionths: Vec<u64> = shares.map(|share| (share * 1e6) as u64).collect();
        frame.render_widget(Sparkline::default().data(&millionths).fg(Color::Red), chart);
    }
}

/// A line for each kind of memory, or one for both where the run cannot tell them apart.
fn savings(vm: &Value) -> Vec<String> {
    let line = |name: &str, usage: &Value, base: &str| {
        format!(
            "{name:<10} {:>8}, {:>8} in DRAM, saved {} ({} of {base})",
            bytes(&usage["held_bytes"]),
            bytes(&usage["dram_bytes"]),
            bytes(&usage["saved_bytes"]),
            share(&usage["saved_share"]),
        )
    };
    let usage = &vm["usage"];
    match usage["anon"].is_object() {
        true => vec![
            line("anonymous", &usage["anon"], "it"),
            line("page cache", &usage["page_cache"], "held + dropped"),
        ],
        false => vec![line("held", usage, "held + dropped")],
    }
}

fn tier_table(vm: &Value) -> Table<'static> {
    const BAR: u16 = 10;
    let held = vm["held_bytes"].as_u64().unwrap_or_default();
    let place =
        |name: &str, bytes: u64| vec![name.to_owned(), round_size(bytes), bar(bytes, held, BAR)];
    let mut rows = vec![Row::new(place(
        "DRAM",
        vm["dram_bytes"].as_u64().unwrap_or_default(),
    ))];
    for (name, tier) in vm["tiers"].as_object().into_iter().flatten() {
        let mut cells = place(
            name,
            tier["pages"].as_u64().unwrap_or_default() * PAGE_BYTES,
        );
        cells.extend([
            bytes(&tier["stored_bytes"]),
            tier["demotions"].to_string(),
            tier["promotions"].to_string(),
            or_absent(tier["fault_latency"]["p99_ns"].as_f64(), |nanos| {
                seconds(nanos / 1e9)
            }),
        ]);
        rows.push(Row::new(cells));
    }
    let widths = [
        Fill(1),
        Length(9),
        Length(BAR),
        Length(9),
        Length(10),
        Length(10),
        Length(9),
    ];
    let titles = [
        "",
        "holds",
        "",
        "footprint",
        "demoted",
        "promoted",
        "fault p99",
    ];
    Table::new(rows, widths)
        .header(Row::new(titles).bold())
        .block(Block::bordered().title("Tiers"))
}

fn age_chart(vm: &Value, width: u16) -> Paragraph<'static> {
    let Some(ages) = vm["age_histogram"].as_array() else {
        return Paragraph::new("no scan yet").block(Block::bordered().title("Ages"));
    };
    let pages = |from, to| {
        ages.iter()
            .take(to)
            .skip(from)
            .filter_map(Value::as_u64)
            .sum::<u64>()
    };
    let ends = AGE_BINS.into_iter().skip(1).chain([usize::MAX]);
    let line = |(from, to): (usize, usize)| {
        let label = match to {
            usize::MAX => format!("{from}+"),
            _ if to == from + 1 => from.to_string(),
            _ => format!("{from}-{}", to - 1),
        };
        let label = format!(
            "{label:>5} {:>9} ",
            round_size(pages(from, to) * PAGE_BYTES)
        );
        let bar = bar(
            pages(from, to),
            pages(0, usize::MAX),
            width.saturating_sub(18),
        );
        Line::from(vec![
            label.into(),
            bar.fg(if from == 0 {
                Color::Yellow
            } else {
                Color::Blue
            }),
        ])
    };
    let period = or_absent(vm["scan_seconds"].as_f64(), seconds);
    let lines: Vec<Line> = AGE_BINS.into_iter().zip(ends).map(line).collect();
    Paragraph::new(lines).block(Block::bordered().title(format!("Ages, in scans of {period}")))
}

fn policy_state(vm: &Value) -> Paragraph<'static> {
    let field = |(name, value): (&String, &Value)| match value.as_f64() {
        Some(small) if small != 0.0 && small.abs() < 0.01 => format!("{name}={small:.2e}"),
        Some(number) if value.is_f64() => format!("{name}={number:.3}"),
        _ => format!("{name}={value}"),
    };
    let fields: Vec<String> = vm["policy"]
        .as_object()
        .into_iter()
        .flatten()
        .map(field)
        .collect();
    let title = format!("Policy: {}", text(&vm["profile"]["policy"]["kind"]));
    Paragraph::new(fields.join("  "))
        .wrap(Wrap { trim: true })
        .block(Block::bordered().title(title))
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use serde_json::json;

    use super::*;

    fn drawn(screen: &Screen, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| screen.draw(frame)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn each_vm_shows_its_own_figures_at_any_size() {
        let mut screen = Screen::new(7, None);
        screen.update(json!({ "vms": [
            { "vm": "web", "held_bytes": 8 << 20, "age_histogram": [256, 0, 512, 512],
              "tiers": { "far": { "pages": 768 } },
              "usage": { "anon": { "held_bytes": 6 << 20, "dram_bytes": 3 << 20, "saved_bytes": 3 << 20, "saved_share": 0.5 },
                         "page_cache": { "held_bytes": 2 << 20 } } },
            { "vm": "batch" },
        ]}));
        let first = drawn(&screen, 80, 24);
        assert!(
            first.contains("2-3  4.00 MiB █") && first.contains("3.00 MiB  ████ "),
            "{first}"
        );
        let anon = "anonymous  6.00 MiB, 3.00 MiB in DRAM, saved 3.00 MiB (50.0% of it)";
        assert!(
            first.contains(anon) && first.contains("page cache 2.00 MiB"),
            "{first}"
        );
        for (width, height) in [(1, 1), (20, 5), (300, 100)] {
            drawn(&screen, width, height);
        }
        screen.show_next_vm();
        assert!(drawn(&screen, 80, 24).contains("no scan yet"));
    }
}
