<Lems>
  <Target component="run"/>
  <Include file="Cells.xml"/>
  <Include file="Networks.xml"/>
  <Include file="Simulation.xml"/>
  <Include file="squid.channels.nml"/>
  <Include file="squid.cell.nml"/>

  <pulseGenerator id="pulse" delay="0.002 s" duration="30 ms" amplitude="200 pA"/>

  <network id="net" type="networkWithTemperature" temperature="12 degC">
    <population id="axons" component="axon" size="2"/>
    <inputList id="drive" component="pulse" population="axons">
      <inputW id="0" target="../axons/0/axon" segmentId="0" fractionAlong="0" weight="1.5"/>
    </inputList>
  </network>

  <Simulation id="run" length="0.04 s" step="0.02 ms" target="net">
    <OutputFile id="out" fileName="squid.dat">
      <OutputColumn id="near" quantity="axons/0/axon/v"/>
      <OutputColumn id="idle" quantity="axons[1]/v"/>
      <OutputColumn id="far" quantity="axons/0/axon/1/v"/>
      <OutputColumn id="gate" quantity="axons/0/axon/biophysics/membraneProperties/k_all/k/n/q"/>
    </OutputFile>
  </Simulation>
</Lems>
