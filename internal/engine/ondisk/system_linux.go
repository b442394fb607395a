package ondisk

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// adviseRandom keeps the system from reading a row's neighbours along with it, and from looking at the file's
// access time at each read. Like request, it is only a hint.
func adviseRandom(fd int) {
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_NOATIME)
}

func request(fd, offset, length int) {
	_ = unix.Fadvise(fd, int64(offset), int64(length), unix.FADV_WILLNEED)
}

// readCached reads as much of dst as the page cache has. The call cannot block, so Go's scheduler is not told of it.
func readCached(fd int, dst []byte, offset int) (n int, supported bool) {
	vector := unix.Iovec{Base: unsafe.SliceData(dst), Len: uint64(len(dst))}
	read, _, errno := unix.RawSyscall6(unix.SYS_PREADV2, uintptr(fd), uintptr(unsafe.Pointer(&vector)), 1, uintptr(offset), 0, unix.RWF_NOWAIT)
	if errno != 0 {
		return 0, errno == unix.EAGAIN || errno == unix.EINTR
	}
	return int(read), true
}
