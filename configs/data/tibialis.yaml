# Score PL_0_02, PL_50_03 and PL_100_02 at every ultrasound frame; data.split=repetitions leaves one trial out.
name: tibialis
window_s: 0.3
step_s: 0.03
highpass_hz: 20
