//! A suite's keys for the measured phase, which become the options of `tiervm run` with the same names.

use crate::suite::definition::Cell;

const SWITCH: &str = "fast-forward";
const TIME_LIMITS: [&str; 2] = ["stop-after", "measure-for"];

/// The option's name, if the key is one of these.
pub fn name_of(key: &str) -> Option<String> {
    let name = key.replace('_', "-");
    let mut names = ["warm-on", "warm-after", SWITCH].iter().chain(&TIME_LIMITS);
    names.any(|it| *it == name).then_some(name)
}

/// None for a switch that is off.
pub fn option(name: &str, value: &str) -> Result<Option<String>, String> {
    match (name, value) {
        (SWITCH, "true") => Ok(Some(format!("--{name}"))),
        (SWITCH, "false") => Ok(None),
        (SWITCH, _) => Err(format!("`fast_forward` is `{value}`; write true or false")),
        _ => Ok(Some(format!("--{name}={value}"))),
    }
}

/// Runs that are stopped on time are all equally long, so each would show no slowdown.
pub fn check_metric(cell: &Cell) -> Result<(), String> {
    let limit = (TIME_LIMITS.iter()).find(|name| cell.has_option(&format!("--{name}")));
    let compares_time = cell.baseline.is_some() && cell.setup.metric == "measured.seconds";
    limit.filter(|_| compares_time).map_or(Ok(()), |name| {
        Err(format!(
            "`{}` makes a cell and its baseline equally long, so their times say nothing; set \
             `metric` to one that the program reports or to \"measured.instructions_per_second\", or \
             remove `baseline` and read `own_slowdown`",
            name.replace('-', "_")
        ))
    })
}

#[cfg(test)]
mod tests {
    use crate::suite::Suite;

    fn options(text: &str) -> Result<Vec<String>, String> {
        let cells = Suite::parse("", &format!("command = ['a', '{{n}}']\n{text}"))?.cells;
        Ok(Vec::from_iter(
            cells.iter().map(|it| it.setup.options.join(" ")),
        ))
    }

    #[test]
    fn keys_become_options_and_axes_override_them() {
        let text = "warm_on = 'got {n}'\nfast-forward = true\n[matrix]\nn = [7]\nfast_forward = [true, false]";
        let expected = ["--warm-on=got 7 --fast-forward", "--warm-on=got 7"];
        assert_eq!(options(text).unwrap(), expected);
        assert!(
            options("fast_forward = 2")
                .unwrap_err()
                .contains("true or false")
        );
    }

    #[test]
    fn an_axis_that_stands_in_the_command_is_only_that() {
        let text = "args = ['{stop_after}']\n[matrix]\nstop_after = [5]";
        assert_eq!(options(text).unwrap(), [""]);
    }

    #[test]
    fn runs_of_one_length_are_not_compared_by_their_time() {
        let text = "baseline = 'dram'\nmeasure_for = '1s'";
        assert!(options(text).unwrap_err().contains("equally long"));
        assert!(options(&format!("{text}\nmetric = 'p99_us'")).is_ok());
    }
}
