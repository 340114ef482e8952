% Writes the files beside it. From this directory: octave --no-gui write.m
% The entry at (rx, tx, subcarrier, sample), counted from 1, is the number with those digits, times 1 + 2i.
save_header_format_string('# Created by Octave');
[r, t, k, n] = ndgrid(1:2, 1:3, 1:4, 1:5);
H = (1000 * r + 100 * t + 10 * k + n) * (1 + 2i);
carrier = 28e9;
frequencies = 1:4;
note = 'not a channel';
save('-v6', 'plain_v6.mat', 'H', 'carrier', 'frequencies', 'note');
narrow = single(H);
save('-v7', 'single_v7.mat', 'narrow');
save('-v7', 'plain_v7.mat', 'H', 'carrier', 'frequencies', 'note');

data.link.H = H;
for i = 1:5
  cells{i} = H(:, :, :, i);
  users(i).channel = H(:, :, :, i);
end
one = H(:, :, :, 1);
flat = H(:, :, 1, 1);
re = real(H);
im = int16(imag(H));
save('-v7', 'nested_v7.mat', 'data', 'cells', 'users', 'one', 'flat', 're', 'im');
save('-hdf5', 'nested_hdf5.mat', 'data', 'cells', 'one', 'flat', 're', 'im', 'note');
save('-text', 'text.mat', 'flat');
