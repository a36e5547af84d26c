# A site's cells lie in runs of consecutive periods. Short gaps are filled with zeros, and a site
# with half of the periods gets them all, so that a panel with holes is summed like a balanced one.

cdef enum:
    LONGEST_FILL = 3
    ROWS_AHEAD = 12  # shuffled rows miss the cache, so their cells are asked for early


cdef struct Cells:
    Py_ssize_t sites, periods, width
    const int64_t* time  # of each period that has rows
    const int64_t* window  # period x (start, stop): those within its lags
    const int64_t* first_run  # by site
    const int64_t* first_cell  # by run
    const int64_t* run_period
    const lanes* values  # cell x width
    const uint8_t* used  # whether a cell has any row


cdef Cells open_cells(object source) except *:
    cdef Cells cells
    cdef Py_ssize_t runs = len(source.run_period)
    cells.sites, cells.periods = len(source.first_run) - 1, len(source.time)
    cells.width = source.values.shape[1] // LANES
    cells.time = as_int64(source.time, cells.periods)
    cells.window = as_int64(source.window, 2 * cells.periods)
    cells.first_run = as_int64(source.first_run, cells.sites + 1)
    cells.first_cell = as_int64(source.first_cell, runs + 1)
    cells.run_period = as_int64(source.run_period, runs)
    cells.values = <lanes*>as_doubles(source.values, cells.first_cell[runs] * cells.width * LANES)
    cells.used = <uint8_t*>address(source.used, "uint8", cells.first_cell[runs])
    return cells


def number_rows(const uint64_t[:, ::1] words):
    """Numbers the distinct rows as they first appear. Returns the numbers and those first rows."""
    cdef Py_ssize_t n = words.shape[0], count
    numbers, firsts = np.empty(n, np.int64), np.empty(n, np.int64)
    # Most panels have few sites and periods, and a small table stays in the cache.
    enough = n.bit_length() + 1
    for bits in (15, 18, enough):
        count = hash_rows(words, numbers, firsts, min(bits, enough))
        if count >= 0:
            return numbers, firsts[:count]


cdef Py_ssize_t hash_rows(
    const uint64_t[:, ::1] words, int64_t[::1] number, int64_t[::1] first, int bits
) except -2:
    """Returns the count, or -1 if the table gets over half full."""
    cdef Py_ssize_t width = words.shape[1], row, i, count = 0
    cdef uint64_t place, mask = (<uint64_t>1 << bits) - 1
    cdef int64_t[::1] table = np.zeros(mask + 1, np.int64)
    with nogil:
        for row in range(words.shape[0]):
            if row and same(&words[row, 0], &words[row - 1, 0], width):  # as in a sorted panel
                number[row] = number[row - 1]
                continue
            place = 0
            for i in range(width):
                place = (place ^ place >> 29 ^ words[row, i]) * 0x9E3779B97F4A7C15ULL
            place = (place ^ place >> 32) * 0x9E3779B97F4A7C15ULL >> (64 - bits)
            while table[place]:
                if same(&words[row, 0], &words[first[table[place] - 1], 0], width):
                    break
                place = (place + 1) & mask
            if not table[place]:
                if <uint64_t>count > mask // 2:
                    return -1
                first[count] = row
                count += 1
                table[place] = count
            number[row] = table[place] - 1
    return count


cdef inline bint same(const uint64_t* a, const uint64_t* b, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(width):
        if a[i] != b[i]:
            return False
    return True


def sort_rows(const int64_t[::1] rows, const int64_t[::1] key, Py_ssize_t keys):
    """A stable counting sort of `rows` by key[row], which must be under `keys`."""
    cdef Py_ssize_t n = rows.shape[0], i
    result = np.empty(n, np.int64)
    cdef int64_t[::1] ordered = result, place = np.zeros(keys + 1, np.int64)
    with nogil:
        for i in range(n):
            place[key[rows[i]] + 1] += 1
        for i in range(keys):
            place[i + 1] += place[i]
        for i in range(n):
            ordered[place[key[rows[i]]]] = rows[i]
            place[key[rows[i]]] += 1
    return result


def find_runs(
    const int64_t[::1] order, const int64_t[::1] site, const int64_t[::1] period, Py_ssize_t sites,
    Py_ssize_t periods,
):
    """From the rows' order by site and period: each row's cell, and the three arrays of runs."""
    cdef Py_ssize_t n = order.shape[0], i, row, runs = 0, cells = 0, last_site = -1, last = 0
    cdef bint whole = False
    arrays = [np.empty(n, np.int64), np.zeros(sites + 1, np.int64), *np.empty((2, n + 1), np.int64)]
    cdef int64_t[::1] cell_of = arrays[0], first_run = arrays[1]
    cdef int64_t[::1] first_cell = arrays[2], run_period = arrays[3]
    cdef const int64_t[::1] rows_of = np.bincount(site, minlength=sites)
    with nogil:
        for i in range(n):
            row = order[i]
            if site[row] != last_site or not (whole or period[row] - last <= LONGEST_FILL + 1):
                whole = 2 * rows_of[site[row]] >= periods
                first_cell[runs], run_period[runs] = cells, 0 if whole else period[row]
                first_run[site[row] + 1] += 1
                runs += 1
            cell_of[row] = first_cell[runs - 1] + period[row] - run_period[runs - 1]
            cells = first_cell[runs - 1] + periods if whole else cell_of[row] + 1
            last_site, last = site[row], period[row]
        first_cell[runs] = cells
    return arrays[0], arrays[1].cumsum(), arrays[2][:runs + 1], arrays[3][:runs]


def add_rows(
    const double[:, ::1] scores, const int64_t[::1] cell_of, double[:, ::1] values,
    uint8_t[::1] used,
):
    cdef Py_ssize_t n = scores.shape[0], width = values.shape[1] // LANES, row
    with nogil:
        for row in range(n):
            prefetch_range(<lanes*>&values[cell_of[min(row + ROWS_AHEAD, n - 1)], 0], width)
            add_scaled(&values[cell_of[row], 0], 1, &scores[row, 0], scores.shape[1])
            used[cell_of[row]] = True
