//! What each vCPU says of itself: the host's features, as one core of one socket.

use kvm_bindings::{CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, kvm_cpuid_entry2};

const FEATURES: u32 = 1;
const INTEL_CACHES: u32 = 4;
const MORE_FEATURES: u32 = 7;
const TOPOLOGY: u32 = 0xb;
const SAVED_STATE: u32 = 0xd;
const TILES: [u32; 2] = [0x1d, 0x1e];
const NEWER_TOPOLOGY: u32 = 0x1f;
const AMD_FEATURES: u32 = 0x8000_0001;
const AMD_CORES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_TOPOLOGY: u32 = 0x8000_001e;

const VMX: u32 = 1 << 5;
const TSC_DEADLINE: u32 = 1 << 24;
const HYPERVISOR: u32 = 1 << 31;
const SEVERAL_CORES: u32 = 1 << 28;
const SVM: u32 = 1 << 2;

/// TILECFG and TILEDATA, among the components of XSAVE.
const TILE_STATE: [u32; 2] = [17, 18];
/// x87, SSE and the header.
const LEAST_STATE_BYTES: u32 = 576;
/// The features that work on tiles: BF16, TILE and INT8; FP16; and COMPLEX.
const AMX: u32 = 1 << 22 | 1 << 24 | 1 << 25;
const AMX_FP16: u32 = 1 << 21;
const AMX_COMPLEX: u32 = 1 << 8;

/// KVM gives TILEDATA only to a process that has asked for it. Before Linux 6.4 it lists TILECFG
/// all the same, and then refuses an XCR0 that has only that.
fn hide_amx(leaves: &mut Vec<kvm_cpuid_entry2>) {
    leaves.retain(|leaf| {
        let is_state = leaf.function == SAVED_STATE && TILE_STATE.contains(&leaf.index);
        !is_state && !TILES.contains(&leaf.function)
    });
    let components = (leaves.iter()).filter(|it| it.function == SAVED_STATE && it.index >= 2);
    let state_bytes = components.fold(LEAST_STATE_BYTES, |most, it| most.max(it.ebx + it.eax));
    for leaf in leaves {
        match (leaf.function, leaf.index) {
            (MORE_FEATURES, 0) => leaf.edx &= !AMX,
            (MORE_FEATURES, 1) => {
                leaf.eax &= !AMX_FP16;
                leaf.edx &= !AMX_COMPLEX;
            }
            (SAVED_STATE, 0) => {
                TILE_STATE.iter().for_each(|bit| leaf.eax &= !(1 << bit));
                leaf.ecx = state_bytes;
            }
            _ => {}
        }
    }
}

pub(super) fn for_vcpu(supported: &CpuId, id: u32, count: u32) -> Vec<kvm_cpuid_entry2> {
    let id_bits = count.next_power_of_two().trailing_zeros();
    let ids = 1 << id_bits;
    let mut leaves = supported.as_slice().to_vec();
    leaves.retain(|leaf| ![TOPOLOGY, NEWER_TOPOLOGY].contains(&leaf.function));
    hide_amx(&mut leaves);
    for leaf in &mut leaves {
        match leaf.function {
            FEATURES => {
                leaf.ebx = leaf.ebx & 0xffff | ids << 16 | id << 24;
                leaf.ecx = leaf.ecx & !VMX | TSC_DEADLINE | HYPERVISOR;
                leaf.edx |= SEVERAL_CORES;
            }
            INTEL_CACHES | AMD_CACHES if leaf.eax != 0 => {
                let is_shared = (leaf.eax >> 5 & 7) >= 3;
                let sharers = if is_shared { ids - 1 } else { 0 };
                let cores = if leaf.function == INTEL_CACHES {
                    ids - 1
                } else {
                    0
                };
                leaf.eax = leaf.eax & 0x3fff | sharers << 14 | cores << 26;
            }
            AMD_FEATURES => leaf.ecx &= !SVM,
            AMD_CORES => leaf.ecx = id_bits << 12 | (count - 1),
            AMD_TOPOLOGY => (leaf.eax, leaf.ebx, leaf.ecx) = (id, id, 0),
            _ => {}
        }
    }
    // The thread level, the core level, and the end of the list.
    for (index, (shift, processors, kind)) in (0..).zip([(0, 1, 1), (id_bits, count, 2), (0, 0, 0)])
    {
        leaves.push(kvm_cpuid_entry2 {
            function: TOPOLOGY,
            index,
            flags: KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
            eax: shift,
            ebx: processors,
            ecx: kind << 8 | index,
            edx: id,
            ..Default::default()
        });
    }
    leaves
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kvm_that_lists_half_of_amx_gives_a_guest_none_of_it() {
        let leaf = |function, index, [eax, ebx, ecx, edx]: [u32; 4]| kvm_cpuid_entry2 {
            function,
            index,
            eax,
            ebx,
            ecx,
            edx,
            ..Default::default()
        };
        let (avx512_fp16, protection_keys) = (1 << 23, leaf(0xd, 9, [8, 2688, 0, 0]));
        let listed = [
            leaf(7, 0, [1, 0, 0, 0x03c0_0000]),
            leaf(0xd, 0, [0x2_02e7, 576, 2816, 0]),
            protection_keys,
            leaf(0xd, 17, [64, 2752, 2, 0]),
            leaf(0x1d, 0, [1, 0, 0, 0]),
        ];
        let mut shown = for_vcpu(&CpuId::from_entries(&listed).unwrap(), 0, 1);
        shown.retain(|leaf| leaf.function != TOPOLOGY);
        let expected = [
            leaf(7, 0, [1, 0, 0, avx512_fp16]),
            leaf(0xd, 0, [0x2e7, 576, 2696, 0]),
            protection_keys,
        ];
        assert_eq!(shown, expected);
        let xcr0 = tiervm_host::kvm::extended_state(&CpuId::from_entries(&shown).unwrap());
        assert_eq!(xcr0, 0x2e7);
    }
}
