"""The expressions on which the stand-in is compared with CuPy, and the operands that they name."""

import re

OPERANDS = """
class Tagged(cupy.ndarray): pass
rng = np.random.default_rng(0)
def new(*shape, dtype=float): return cupy.asarray(rng.random(shape).astype(dtype))
v, w, c, s = new(4), new(3), new(4, 3), new(2, 4, 3)
f, h = new(3, 4).T, np.ones((4, 3))
p = cupy.asarray(np.eye(4) + 0.1)
ps = cupy.asarray(np.stack([np.eye(4) + 0.1] * 2))
x, z, n = new(4, 3, dtype="f"), new(4, 3, dtype="D"), cupy.asarray(np.array(2.0))
i, k = cupy.asarray(np.array([1, 0])), cupy.asarray(np.array(1))
m = cupy.asarray(np.array([True, False, True, False]))
g = new(2, 3, 4, 5, dtype="F")
t, e = new(4, 3).view(Tagged), new(0, 3)
dots = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "column_dots")
"""

# In C order, in Fortran order, strided, permuted, tagged, broadcast, single, complex and empty.
_LAYOUTS = (
    *("c", "f", "c[::2]", "s.transpose(2, 0, 1)", "t", "t.T", "cupy.broadcast_to(w, (4, 3))"),
    *("x", "z", "e"),
)

# Each of these is tried with `A` in every layout.
_ON_EVERY_LAYOUT = """
A.T; A[0:1]; A[:, 1]; A[..., None]; A[::-1]; A[:, 0:0]; A[:, i]; A[..., [1, 0]]; A[:, np.array([1])]
A[:, k]; A[..., i, None]; A.swapaxes(0, 1); A.transpose(); A.squeeze(); A.diagonal(); A.view()
A.reshape(-1); A.reshape(A.shape); A.reshape(-1, 2); A.reshape(-1, order='F'); A.ravel()
A.ravel('F'); A.flatten(); A.copy(); A.copy('K'); A.copy(order='F'); copy.copy(A); copy.deepcopy(A)
A.astype('D'); A.astype(A.dtype, copy=False); A.astype('D', order='C'); A.real; A.imag; A.conj()
A.take(i, axis=1); A.clip(0, 1); A.round(2); A.get(); A.get(order='A'); cupy.asnumpy(A); -A; abs(A)
A + A; A * 2; 2 / A; A ** 2; A > 0; A == A; A * n; A * np.float64(2); np.float32(2) * A; A.sum()
A.sum(axis=0); A.sum(axis=-1, keepdims=True); A.max(axis=1); A.mean(axis=1); A.any(axis=0)
A.argmax(axis=1); A.cumsum(axis=0); A.trace(); np.sqrt(A); np.sum(A, axis=0); np.add(A, A)
cupy.asarray(A); cupy.array(A); cupy.asarray(A, order='C'); cupy.asarray(A, order='F')
cupy.array(A, copy=False); cupy.array(A, order='C'); cupy.asarray([A, A]); cupy.array((A, A))
cupy.ascontiguousarray(A); cupy.asfortranarray(A); cupy.copy(A); cupy.empty_like(A)
cupy.zeros_like(A); cupy.ones_like(A); cupy.empty_like(A, order='C'); cupy.sqrt(A); cupy.triu(A)
cupy.vstack([A, A]); cupy.hstack([A, A]); cupy.moveaxis(A, 0, -1); cupy.expand_dims(A, 0)
cupy.repeat(A, 2, axis=0); cupy.tile(A, 2); cupy.flip(A, 0); cupy.atleast_3d(A); cupy.isfinite(A)
xp.concat([A, A]); xp.concat([A, A], axis=1); xp.stack([A, A]); xp.stack([A, A], axis=-1)
xp.reshape(A, (-1,)); xp.astype(A, xp.complex128); xp.astype(A, A.dtype, copy=False); xp.asarray(A)
xp.asarray(A, copy=True); xp.take(A, i, axis=1); xp.sum(A, axis=0); xp.max(A); xp.min(A, axis=1)
xp.abs(A); xp.sign(A); xp.real(A); xp.imag(A); xp.conj(A); xp.maximum(A, A); xp.where(A == A, A, 0)
xp.matrix_transpose(A); xp.permute_dims(A, tuple(range(A.ndim))[::-1]); xp.roll(A, 1, axis=0)
xp.broadcast_to(A, (2, *A.shape)); xp.linalg.diagonal(A); xp.linalg.trace(A); xp.argsort(A.real)
xp.sort(A.real); xp.linalg.vector_norm(A, axis=0); cupy.linalg.norm(A); xp.cumulative_sum(A, axis=0)
A @ xp.matrix_transpose(A); xp.matrix_transpose(A) @ A; A.dot(A.swapaxes(-1, -2))
A @ cupy.ones(A.shape[-1]); xp.tensordot(A, A, axes=((0,), (0,))); xp.vecdot(A, A)
cupy.einsum('...i,...i->...', A, A); cupy.einsum('...ij->...ji', A)
xp.linalg.svd(A, full_matrices=False); xp.fft.fftn(A, axes=(-2, -1)); xp.fft.ifftn(A); xp.cos(A)
xp.sin(A); xp.log1p(A); xp.minimum(A, A); xp.mean(A, axis=1); xp.all(A == A); xp.any(A, axis=1)
xp.full_like(A, 2); xp.moveaxis(A, 1, 0); xp.sum(A.real, dtype=xp.float64)
"""

# And these with each kind of positive definite matrix.
_SQUARES = ("p", "p.T", "ps", "p.astype('f')", "p.astype('D')", "p.view(Tagged)", "p[:0, :0]")
_ON_EVERY_SQUARE = """
xp.linalg.eigh(A); xp.linalg.eigvalsh(A); xp.linalg.cholesky(A); xp.linalg.inv(A); xp.linalg.svd(A)
xp.linalg.solve(A, A); xp.linalg.svdvals(A); cupy.linalg.slogdet(A)
"""

_OTHERS = """
c + h; h + c; c * [1, 2, 3]; [1, 2, 3] * c; c + (1, 2, 3); c * np.array(2.0); c == h; c @ h.T
h.T @ c; c @ [1, 2, 3]; c.dot(h.T); c.dot(2.0); cupy.dot(c, [1, 2, 3]); c @ n; np.asarray(c)
np.array([n, n]); np.dot(h.T, c); np.concatenate([c, h]); np.linalg.eigh(p); np.insert(v, 0, 1)
np.block([v, v]); np.vecdot(v, v); np.matvec(c, w); np.add.outer(v, w); np.add.reduce(c)
np.maximum.reduce(c); np.maximum.accumulate(v); np.add(c, c, out=h); cupy.sqrt(h); cupy.sqrt([1.0])
cupy.sqrt(2.0); cupy.sum([1.0]); cupy.sum([n, n]); cupy.max([n, n]); cupy.abs([n, n]); cupy.sum(2.0)
cupy.maximum(c, [1, 2, 3]); cupy.maximum(c, 0); cupy.where(m, 1, 0); cupy.where(m, v, [1, 2, 3, 4])
cupy.where([True], v, v); cupy.where(m, v, h); cupy.concatenate([v, [1.0]])
cupy.concatenate([v, h[0]]); cupy.concatenate([n, n]); cupy.concatenate(s); cupy.concatenate([c, x])
cupy.stack([n, n]); cupy.stack([1.0, 2.0]); cupy.stack([n, 1.0]); cupy.stack([c, h])
cupy.stack([c, t]); cupy.hstack([n, v]); cupy.hstack([1.0, v]); cupy.vstack([v, [1, 2, 3, 4]])
cupy.concatenate([f, f, f] * 3); cupy.reshape([1.0], (1, 1)); cupy.transpose([[1.0]])
cupy.argsort([1.0]); cupy.take([1.0], k); cupy.outer(v, w); cupy.outer(v, [1.0]); cupy.diag(v)
cupy.diag(p); cupy.diag([1.0]); cupy.kron(p, p); cupy.linalg.eigh(np.eye(2))
cupy.linalg.eigh([[1.0]]); cupy.linalg.norm([1.0]); cupy.linalg.eigh(c); cupy.linalg.solve(p, v)
cupy.linalg.solve(p, c); cupy.linalg.solve(p, h); cupy.linalg.solve(ps, v); cupy.linalg.solve(ps, c)
cupy.linalg.solve(p, s); cupy.linalg.solve(ps, s); cupy.linalg.pinv(c)
cupy.linalg.cholesky(p, upper=True); xp.linalg.cholesky(p, upper=True); cupy.linalg.svd(c.T)
cupy.linalg.svd(p, hermitian=True); cupy.linalg.qr(c, mode='complete'); cupy.linalg.qr(c.T)
cupy.linalg.svd(c.T, full_matrices=False); cupy.linalg.svd(c); cupy.linalg.svd(s.swapaxes(1, 2))
cupy.linalg.inv(p.astype('e')); cupy.linalg.det(p); cupy.sum(c, where=c > 0); cupy.max(e, initial=0)
c.max(initial=0); c.sum(where=c > 0); e.max(); cupy.add(c, c, where=c > 0)
cupy.add(c, c, order='F'); cupy.add(c, c, out=c); cupy.add(c, z, out=c); cupy.add(w, w, out=c)
cupy.take(v, i, mode='clip'); v.take(i, mode='clip'); cupy.take(v, [1, 0])
cupy.argsort(v, kind='quicksort'); cupy.argsort(v, kind='stable'); cupy.argsort(v, stable=True)
cupy.sort(v, stable=True); v.argsort(kind='mergesort'); cupy.searchsorted(v, w)
cupy.searchsorted(v, 0.5); cupy.searchsorted(v, [0.5]); xp.searchsorted(v, n); cupy.clip(c, 0, None)
cupy.roll(v, k); cupy.argmin(c, keepdims=True); cupy.zeros(k); cupy.zeros((k, 2))
cupy.zeros(np.array(2)); cupy.empty((2, 3), order='F'); cupy.zeros(2, dtype=object)
cupy.zeros(2, dtype=np.longdouble); cupy.ones((2, 3), 'f'); cupy.eye(3); cupy.full(3, 1.0)
cupy.full(3, n); cupy.arange(3); cupy.arange(0.0, 1, 0.5); cupy.linspace(0, 1, 3)
cupy.zeros_like([1.0]); cupy.empty_like(h); c.astype(np.longdouble); cupy.zeros(2, device=c.device)
xp.zeros(2, device=c.device); xp.eye(2, device=c.device); xp.arange(2, device=c.device)
xp.empty((2, 3), dtype=xp.float32); xp.finfo(x.dtype).eps; cupy.asarray(h); cupy.asarray(h.T)
cupy.asarray(h[::2]); cupy.asarray(np.ones((2, 3, 4)).T[::2])
cupy.asarray(np.ones((2, 3, 4)).transpose(1, 0, 2)); cupy.asarray(h.T, order='C'); cupy.array(h.T)
cupy.asarray([h, h]); cupy.asarray([h.T, h.T]); cupy.asarray([c, h]); cupy.asarray([n, 1.0])
cupy.asarray([n, n]); cupy.asarray([[n, n], [n, n]]); cupy.asarray([[t, t]]); cupy.asarray([c, t])
cupy.asarray([v, w]); cupy.asarray([c, x]); cupy.asarray(None); cupy.asarray('a'); cupy.asarray([])
cupy.asarray(1); cupy.asarray(h, dtype='f'); cupy.asarray(t, dtype='f')
xp.asarray(h, dtype=x.dtype); cupy.asarray([h.view(np.recarray)] * 2)
cupy.asarray(h.view(np.recarray)); cupy.asarray(range(3)); cupy.asarray(h.astype(np.longdouble))
cupy.array(h, copy=False); xp.asarray(h, copy=False); v[0]; c[0, 1]; c[np.int64(0), 1]; t[0, 1]
v[k]; v[i]; t[i]; c[i, i]; s[:, i, i]; s[i[1:], :, i]; s[0, :, i]; c[i[:, None], i]; v[n]; v[v]
v[4]; v[[]]; c[:, :, 0]; n[...]; n[None]; n[0]; len(n); list(n); list(t); v[range(2)]; [0, 1][k]
range(k); h[k]; h[i]; h[:k]; float(n); float(v); float(v[:1]); int(k); bool(n); bool(v); n.item()
v.tolist(); round(n); hash(n); math.sqrt(n); f'{n:.1f}'; 1.0 in v; c == None; sum(c)
c.reshape(k, -1); c.reshape(5); c.sum(axis=k); c.sum(axis=(0, 1)); c.flags.c_contiguous
c.flags.writeable; c.flags.owndata; c.flags['C_CONTIGUOUS']; c.flags.aligned; c.flags.contiguous
v.T; t[0].T; t[0].conj(); c.view('D'); p.view('D'); t.view('l'); t.view(cupy.ndarray)
c.view(Tagged); c + t; t + w; cupy.add(c, t); cupy.maximum(c, t); cupy.where(c > 0, c, t); t @ w
divmod(c, 2); x + c; x * 2.0; x * k; i / 2; i // 2; i * 2.0; i ** 2; m + m; m - m; -m; ~m; m * 2.0
m.sum(); m & m; x @ c.T; s @ w; v @ s; s @ c.T; v @ v; s.swapaxes(1, 2) @ s
s[:, None] @ s.swapaxes(1, 2); c @ c; cupy.matmul(c.T, c, out=p[:3, :3]); cupy.dot(c, c.T, out=p)
c.dot(c.T, out=p.T); c.dot(w, out=v); c.dot(c.T, out=p.reshape(-1)); c.dot(c.T, out=p.astype('f'))
cupy.einsum('ij,kj->ki', c, c); cupy.einsum('nij,j->ni', s, w); cupy.einsum('ii', p)
cupy.einsum('ii->i', p); cupy.einsum('i,i', v, w); cupy.einsum('ij,kj->ik', c, c, out=p)
cupy.einsum('ij,kj->ik', c, c, optimize=True); cupy.einsum('nij,ik->njk', s, p)
cupy.einsum('nij,nik->njk', s, s); cupy.einsum('i,j->ji', v, w); cupy.einsum('nij,nkj->kin', s, s)
cupy.einsum('ij,ik,kl->jl', c, p, c); cupy.einsum('ij,kj->ik', c, c)
cupy.einsum('pq,npj,qk->knj', p, s, c); cupy.einsum('nij->jn', s); cupy.einsum('ij,j->ij', f, w)
cupy.count_nonzero(m); cupy.allclose(c, c); cupy.array_equal(c, c); cupy.result_type(c, x)
cupy.ndim(c); cupy.shape(c); cupy.iscomplexobj(z); cupy.isscalar(n); xp.linalg.qr(c)
xp.linalg.qr(f); xp.linalg.qr(t); xp.linalg.qr(x); xp.linalg.qr(z); xp.linalg.qr(e); xp.linalg.qr(p)
xp.linalg.qr(c[::2]); cupy.linalg.qr(c, mode='r'); xp.linalg.svd(s, full_matrices=False)
cupy.copyto(c, f, where=c > 0); cupy.count_nonzero(c, keepdims=True); cupy.var(v, correction=1)
xp.fft.fftn(g[:, ::2], axes=(1, 2, 3)); cupy.fft.fftn(g.real, axes=(1, 2, 3)); cupy.fft.fftn(h)
cupy.fft.fftn([[1.0]]); xp.linalg.inv(ps.astype('D')); xp.isdtype(g.dtype, 'complex floating')
"""

# The outcome of a statement is the array that it begins with.
_STATEMENTS = """
c += 1; c += w; c += x; c += z; c += h; c += [1, 2, 3]; f *= c; t += c; c += t; i += 0.5; i /= 2
w += c; p @= p; c[0] = 1; c[0] = w; c[0] = [1, 2, 3]; c[0] = h[0]; c[0] = np.float64(1); c[0] = n
c[0] = [n, n, n]; c[:] = z; c[0] = c[:1]; c[0] = v; c[i] = w; c[i] = [1, 2, 3]; c[i] += w; c[m] = 0
c[m] = w; c[:, i] = c[:, :2]; c[i, i] = 1; c[[0, 1]] = 1; c[k] = w; c[0, 0] = 1j; c.label = 1
t.label = 1; c.set(h); c.set(h.astype('f')); c.set(h[0]); c.set(c); c[::2].set(h[::2]); c.fill(1)
c.fill(n); c.fill(w); c.fill([1.0]); z.real = c; z.imag = 0; c.real = 1; c.imag = 0; g *= x[0, 0]
x += c
"""

# The null device reads as zeros, so these have another shape there.
_SHAPED_BY_VALUES = """
c[m]; t[m]; c.T[:, m]; c[m.get()]; v[k:]; v[:n]; cupy.repeat(w, [1, 2, 3]); cupy.repeat(v[:2], i)
cupy.flatnonzero(m); cupy.nonzero(m); cupy.where(m); cupy.argwhere(m); cupy.unique(i)
cupy.bincount(i); cupy.tril_indices(3); cupy.triu_indices(3)
"""

# CuPy accepts these and the stand-in does not: most hide a transfer or a mistake, or need CuPy 14.
_STRICTER = """
c > np.array(2.0); cupy.sum(h); cupy.zeros_like(h); cupy.einsum('ij,ij', c, h); v[[k, k]]; v[1.0]
v[i + 4]; c.mT; c.view(type=Tagged); cupy.linalg.eigh(p.astype('e'))
cupy.dot(c, c.T, out=p.reshape(-1)); c[0] = np.array(1.0); c[i] = h[0]; c.shape = (3, 4)
c.flags.writeable = False
"""

# The operations that the surrogate repeats. The stand-in counts at least their launches.
_COUNTED = """
dots(s, c, axis=-2); dots(s.transpose(0, 2, 1)[:, None], f.T, axis=-2); dots(x, x, axis=-2)
cupy.add.at(v, i[None] * i[:, None], p[:2, :2]); cupy.add.at(c, i[None], s[:1, :2]); c @ f.T
c[:, :2] @ p[:2]; s @ s.transpose(0, 2, 1); ps @ s; ps @ s[None]; p @ s; v @ c; p @ v; c * 2; c + f
xp.take(c, i, axis=1); xp.take(c, i, axis=0); xp.take(v, i); xp.concat([c, f], axis=1); c[1:] = w
xp.stack([c, f]); xp.astype(c, 'f'); xp.reshape(f, (-1,)); xp.sum(c, axis=1); xp.zeros((2, 2))
c[1:] += w; cupy.asarray(h); c.get(); c.T; xp.sum(c); c ** 2; c[::2] @ w
xp.fft.fftn(g, axes=(1, 2, 3)); xp.fft.ifftn(g, axes=(1, 2, 3)); xp.stack([c] * 12); xp.conj(g)
"""


def _split(text):
    return [entry.strip() for line in text.splitlines() for entry in line.split(";") if entry]


def _with_each(operands, text):
    return [re.sub(r"\bA\b(?!')", each, entry) for entry in _split(text) for each in operands]


SHAPED_BY_VALUES, STRICTER = _split(_SHAPED_BY_VALUES), _split(_STRICTER)
COUNTED = _split(_COUNTED)
EXPRESSIONS = [
    *COUNTED,
    "dots(x, c, axis=-2)",
    *_with_each(_LAYOUTS, _ON_EVERY_LAYOUT),
    *_with_each(_SQUARES, _ON_EVERY_SQUARE),
    *_split(_OTHERS),
    *_split(_STATEMENTS),
    *SHAPED_BY_VALUES,
    *STRICTER,
]
