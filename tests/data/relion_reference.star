data_optics
loop_
_rlnOpticsGroup
_rlnOpticsGroupName
_rlnImagePixelSize
_rlnImageSize
_rlnImageDimensionality
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
1 first 2.0 48 2 300 2.7 0.1
2 second 2.0 48 2 120 6.3 0.25

data_particles
loop_
_rlnImageName
_rlnOpticsGroup
_rlnAngleRot
_rlnAngleTilt
_rlnAnglePsi
_rlnOriginXAngst
_rlnOriginYAngst
_rlnDefocusU
_rlnDefocusV
_rlnDefocusAngle
_rlnPhaseShift
_rlnCtfBfactor
_rlnCtfScalefactor
1@out.mrcs 1 25 70 -130 0 0 9000 9000 0 0 0 1
2@out.mrcs 1 -160 115 40 5.5 -3.2 14000 9000 35 0 0 1
3@out.mrcs 1 80 20 200 -4.1 2.6 7000 11000 125 70 0 1
4@out.mrcs 2 10 150 -60 2.2 6.0 8000 6500 -50 0 250 0.7
