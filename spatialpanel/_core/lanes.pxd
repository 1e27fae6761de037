cdef extern from "lanes.h" nogil:
    enum: LANES
    ctypedef double lane
    ctypedef void wide_void "WIDE_VOID"
    const lane ZERO
    void PREFETCH(const void* address) noexcept
