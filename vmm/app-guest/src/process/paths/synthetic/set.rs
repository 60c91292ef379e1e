//! Sets of CPUs or nodes, as the kernel writes them.

pub struct Set(Vec<bool>);

impl Set {
    /// Some of the numbers below `count`.
    pub fn of(count: usize, has: impl Fn(usize) -> bool) -> Self {
        Self((0..count).map(has).collect())
    }

    pub fn list(&self) -> String {
        let members = Vec::from_iter((0..self.0.len()).filter(|it| self.0[*it]));
        let runs = members.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        Vec::from_iter(runs).join(",")
    }

    pub fn mask(&self) -> String {
        let word = |bits: &[bool]| (bits.iter()).rfold(0, |word, bit| word << 1 | u32::from(*bit));
        let words = self.0.chunks(32).rev().map(word);
        Vec::from_iter(words.map(|word| format!("{word:08x}"))).join(",")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_sets_read_as_the_kernel_writes_them() {
        let written =
            |has: fn(usize) -> bool| [Set::list, Set::mask].map(|it| it(&Set::of(34, has)));
        assert_eq!(written(|_| true), ["0-33", "00000003,ffffffff"]);
        assert_eq!(
            written(|it| it < 2 || it == 5),
            ["0-1,5", "00000000,00000023"]
        );
        assert_eq!(written(|_| false), ["", "00000000,00000000"]);
    }
}
