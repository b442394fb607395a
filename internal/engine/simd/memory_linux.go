package simd

import "golang.org/x/sys/unix"

// AdviseHuge asks for huge pages, which spare a walk most of its page-table lookups. It is only a hint.
func AdviseHuge(mem []byte) { _ = unix.Madvise(mem, unix.MADV_HUGEPAGE) }
